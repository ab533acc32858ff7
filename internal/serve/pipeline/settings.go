package pipeline

import (
	"regexp"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// NoLimit lifts Settings.MaxStepUp or Settings.MaxStepDown.
const NoLimit = -1

// Settings are what may change while an edge runs. A request sees one snapshot from
// start to end, so nothing that they point to may be changed. Package edge describes the fields.
type Settings struct {
	Policy agent.Policy
	// PlainCache says that the operator has chosen the exact policy, so that no segment is ever edited.
	// It is not set when the guard falls back to that, for some viewers have had virtual hits by then.
	PlainCache bool
	Predictor  predict.Model // nil unless Prefetch is prefetch.Predict

	viewer.Rules
	MissesOnly, NoCeiling, NoFloor bool
	NoSubstitution, NoSteering     bool
	Guard                          bool
	MaxStepUp, MaxStepDown         int
	ExcludeAgents, ExcludePaths    *regexp.Regexp
	Prefetch                       string
	Transcode                      bool
	TrustedProxies, Allowed        front.Networks
	HTTP3                          bool // responses say that it is spoken on the same port
	PassUnderscores                bool
	CORSOrigins                    []string
}

// Settings returns a copy of the current snapshot.
func (p *Pipeline) Settings() Settings { return *p.settings.Load() }

// SetSettings puts a snapshot to work for the requests that arrive from now on.
func (p *Pipeline) SetSettings(s Settings) { p.settings.Store(&s) }
