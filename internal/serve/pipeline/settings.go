package pipeline

import (
	"regexp"

	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/serve/front"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// NoLimit lifts Settings.MaxStepUp or Settings.MaxStepDown.
const NoLimit = -1

// Settings are what may change while an edge runs. A request sees one snapshot from
// start to end, so nothing that they point to may be changed. Package edge describes the fields.
type Settings struct {
	Choice    choice.Rules
	Viewers   viewer.Rules
	Predictor predict.Model // nil unless Prefetch is prefetch.Predict

	Guard                   bool
	Period                  int64 // as in decisions.Record
	MaxStepUp, MaxStepDown  int
	ExcludePaths            *regexp.Regexp
	Prefetch                string
	Transcode               bool
	TrustedProxies, Allowed front.Networks
	HTTP3                   bool // responses say that it is spoken on the same port
	PassUnderscores         bool
	CORSOrigins             []string
}

// Settings returns a copy of the current snapshot.
func (p *Pipeline) Settings() Settings { return *p.settings.Load() }

// SetSettings puts a snapshot to work for the requests that arrive from now on.
func (p *Pipeline) SetSettings(s Settings) { p.settings.Store(&s) }
