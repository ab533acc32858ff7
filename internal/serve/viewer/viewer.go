package viewer

import (
	"cmp"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/decide/background"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/serve/front"
)

// A Viewer is one playback of one title.
type Viewer struct {
	// IsSurplus says that it began after all who had loaded the manifest, so it may be another playback's stray
	// requests.
	IsSurplus bool
	ID        string // as logged
	*Cohort
	// CountedIn belongs to decisions.Board, for its count of those who are watching.
	CountedIn atomic.Int64
	// Planned belongs to the pipeline. It is nil until the plan follows the viewer.
	Planned atomic.Pointer[Planned]

	// unfinished says that its last segment has not arrived whole, so that the player may ask for it again.
	unfinished  atomic.Bool
	unfetchable atomic.Pointer[map[float64]failure] // by bitrate; replaced, never changed

	mu                  sync.Mutex
	state               choice.Viewer
	requests            int
	awaited             front.Connection // of its last response, until that has arrived
	sentAt              time.Time        // of that response
	history             *predict.History // nil until it is needed
	firstKbps, lastKbps float64          // as requested
	settledAt           time.Time
}

// Planned is a viewer's part in the plan, for as long as it stays in one ladder of one title.
type Planned struct {
	*choice.Viewing
	TitleID      uint64
	Ladder       string
	Rungs        int
	UnlistedKbps []float64 // as its manifest was when it began
	Fetcher      background.Fetcher
}

// Track runs a step of the decision core. Of the viewer's other methods, that may call only Fetchable.
func (v *Viewer) Track(step func(*choice.Viewer)) {
	v.mu.Lock()
	defer v.mu.Unlock()
	step(&v.state)
}

// NoteRequest returns the request's number and, if the last response may still be on its way, its connection and when
// it was sent.
func (v *Viewer) NoteRequest(kbps float64) (number int, awaited front.Connection, sentAt time.Time) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.requests++
	v.firstKbps, v.lastKbps = cmp.Or(v.firstKbps, kbps), kbps
	return v.requests, v.awaited, v.sentAt
}

// NoteSent records that a response has been handed to a connection.
func (v *Viewer) NoteSent(on front.Connection, now time.Time) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.awaited, v.sentAt = on, now
}

// NoteEnd records how the response to a request ended.
func (v *Viewer) NoteEnd(number int, complete bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.awaited = nil
	if number == v.requests {
		v.unfinished.Store(!complete)
	}
}

// RequestedKbps returns the bitrates of its first and its last request.
func (v *Viewer) RequestedKbps() (first, last float64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.firstKbps, v.lastKbps
}

// A failure keeps a rung from being fetched in a viewer's name for a while.
type failure struct {
	until time.Time
	pause time.Duration
}

// NoteUnfetchable records that a rung was fetched in vain in its name. The error may pass, so the rung is tried again
// after a pause, which doubles each time.
func (v *Viewer) NoteUnfetchable(kbps float64) {
	const firstPause, longestPause = 5 * time.Second, 10 * time.Minute
	failures := map[float64]failure{}
	if old := v.unfetchable.Load(); old != nil {
		failures = maps.Clone(*old)
	}
	if last := failures[kbps]; time.Now().After(last.until) {
		pause := min(max(2*last.pause, firstPause), longestPause)
		failures[kbps] = failure{time.Now().Add(pause), pause}
		v.unfetchable.Store(&failures)
	}
}

// Fetchable reports false during that pause.
func (v *Viewer) Fetchable(kbps float64) bool {
	failures := v.unfetchable.Load()
	return failures == nil || time.Now().After((*failures)[kbps].until)
}

// NoteDelivery adds a segment to what predictions are made from.
func (v *Viewer) NoteDelivery(d predict.Delivery, radio *predict.Radio) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.history == nil {
		v.history = &predict.History{}
	}
	v.history.Radio = radio
	v.history.Add(d)
}

// Predict returns the rung that it will ask for after the request with that number, which is same without a model.
// It reports false if the viewer has asked again already.
func (v *Viewer) Predict(after int, model predict.Model, ladderKbps []float64, same int) (rung int, ok bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if model == nil || v.history == nil || v.requests != after {
		return same, v.requests == after
	}
	return model.Best(v.history.Rows(ladderKbps)), true
}

// IsNewlySettled is to be asked at every segment. It reports true for the third of a playback, and then once a minute.
func (v *Viewer) IsNewlySettled(now time.Time) bool {
	const settled, every = 3, time.Minute
	v.mu.Lock()
	defer v.mu.Unlock()
	due := v.requests >= settled && now.Sub(v.settledAt) >= every
	if due {
		v.settledAt = now
	}
	return due
}
