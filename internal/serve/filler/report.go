package filler

import (
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/cache/store"
)

// A Report is filling as an operator sees it. docs/admin.md describes its JSON.
type Report struct {
	On          bool   `json:"on"`
	State       string `json:"state"`
	Problem     string `json:"problem,omitempty"`
	BudgetBytes int64  `json:"budget_bytes"`
	SpentBytes  int64  `json:"spent_bytes"`
	// GainQoE is a rough forecast of what fetching MissingBytes would add.
	GainQoE      float64 `json:"gain_qoe"`
	MissingBytes int64   `json:"missing_bytes"`
	// These are of the last 24 hours. WatchedBytes are those of the titles that have been watched since they were
	// filled.
	FilledBytes  int64   `json:"filled_bytes"`
	WatchedBytes int64   `json:"watched_bytes"`
	Filled       []Title `json:"filled"`
	Next         []Title `json:"next"`
	Skipped      []Title `json:"skipped"`
}

// A Title is one that has been filled, is to be, or cannot be.
type Title struct {
	Name         string    `json:"name"`
	Kbps         float64   `json:"kbps"` // of its rung; 0 if it has only one, or that is not known yet
	At           time.Time `json:"at,omitzero"`
	MissingBytes int64     `json:"missing_bytes,omitempty"`
	FetchedBytes int64     `json:"fetched_bytes,omitempty"`
	Watched      bool      `json:"watched,omitempty"`
	Skipped      string    `json:"skipped,omitempty"` // why
}

// Problem says why the operator's list cannot be read, or is empty.
func (f *Filler) Problem() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.listProblem
}

// Report lists at most limit titles of each kind.
func (f *Filler) Report(limit int) Report {
	rules := f.settings.Load().Rules
	f.mu.Lock()
	r := Report{
		On:          rules.On,
		State:       f.state,
		Problem:     f.listProblem,
		BudgetBytes: rules.BudgetBytes,
		SpentBytes:  f.budget.spentBytes,
		Filled:      []Title{},
		Next:        []Title{},
		Skipped:     []Title{},
	}
	turns := slices.Clone(f.history.Turns)
	for _, a := range f.attempts {
		if a.Skipped != "" && len(r.Skipped) < limit {
			r.Skipped = append(r.Skipped, a.Title)
		}
	}
	f.mu.Unlock()
	if r.State == "filling" && f.edge.Cache.Origins.Link.Estimate().Shared {
		r.State = leavingRoom
	}
	add := func(list *[]Title, t Title) {
		if len(*list) < limit {
			*list = append(*list, t)
		}
	}
	seenSec := map[string]float64{}
	for _, ladder := range f.edge.Planner.Plan().Site.Ladders {
		seenSec[ladder.Name] = max(seenSec[ladder.Name], ladder.SeenSec)
	}
	isLost := func(key store.Key) bool { return !f.edge.Cache.Store.Has(key) }
	for _, t := range slices.Backward(turns) {
		if time.Since(t.At) >= historySpan {
			break
		}
		t.Watched, t.MissingBytes = seenSec[t.Name] > clock.SteadySec(t.At), 0
		if t.Watched {
			r.WatchedBytes += t.FetchedBytes
		}
		r.FilledBytes += t.FetchedBytes
		if len(t.Witnesses) > 0 && !slices.ContainsFunc(t.Witnesses, isLost) {
			add(&r.Filled, t.Title)
		}
	}
	for _, fill := range f.plannedFills() {
		if w := candidateOf(&fill); fill.MissingBytes > 0 && !f.isDone(&w) {
			r.GainQoE += fill.Gain
			r.MissingBytes += fill.MissingBytes
			add(&r.Next, w.Title)
		}
	}
	slices.SortFunc(r.Skipped, func(a, b Title) int { return strings.Compare(a.Name, b.Name) })
	return r
}
