package models

import (
	"encoding/json"
	"fmt"
	"path/filepath"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/base/controls"
	"github.com/nearhit/nearhit/throughput"
)

// SitePath returns where an edge looks for the model that `nearhit-train site` has made for it.
func SitePath(dataDir string) string { return filepath.Join(dataDir, "site-model.json") }

// A Tuning is what a site's model holds besides its networks.
type Tuning struct {
	Controls controls.Controls `json:"controls"`
	// These are LightGBM's text, or empty for the usual regressors.
	MissGivenHit string `json:"miss_given_hit,omitempty"`
	HitGivenMiss string `json:"hit_given_miss,omitempty"`
}

// On returns a copy of a model with this tuning.
func (t *Tuning) On(network *a3c.Model) *a3c.Model {
	model := network.Clone()
	model.Site, _ = json.Marshal(t) // numbers and strings
	return model
}

// TuningOf returns the controls that go with a policy, and its own regressors or nil.
// Any control that its model does not name is the shipped one.
func TuningOf(policy agent.Policy) (fitted controls.Controls, regressors *throughput.Regressors, err error) {
	t := Tuning{Controls: controls.Default()}
	if !IsTuned(policy) {
		return t.Controls, nil, nil
	}
	learned, _ := policy.(*agent.Learned)
	err = json.Unmarshal(learned.Site(), &t)
	if err == nil {
		err = t.Controls.Check()
	}
	if err == nil && t.MissGivenHit != "" {
		regressors, err = throughput.Parse(t.MissGivenHit, t.HitGivenMiss)
	}
	if err != nil {
		return fitted, nil, fmt.Errorf("the site's part of the model is unusable: %w; run `nearhit-train site` again",
			err)
	}
	return t.Controls, regressors, nil
}

// IsTuned reports whether a policy is a site's own model.
func IsTuned(policy agent.Policy) bool {
	learned, isLearned := policy.(*agent.Learned)
	return isLearned && learned != nil && learned.Site() != nil
}
