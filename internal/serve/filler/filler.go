// Package filler spends the backhaul's idle time on the titles that the plan values most, and on those that the
// operator has named.
package filler

import (
	"context"
	"errors"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/base/task"
	"github.com/nearhit/nearhit/internal/decide/filling"
	"github.com/nearhit/nearhit/internal/decide/plan"
	"github.com/nearhit/nearhit/internal/decide/series"
	"github.com/nearhit/nearhit/internal/serve/preload"
)

// Settings are those that a reload can change.
type Settings struct {
	Rules filling.Rules
	// From is a file, or a URL at an origin, that names titles. It may be empty.
	From string
	// Leads says that viewers follow the plan.
	Leads bool
}

// An Edge is where it fills.
type Edge struct {
	preload.Edge
	Planner  *plan.Planner
	Episodes series.Catalogue // may be nil
	Tasks    *task.Group
}

// A Filler is safe for concurrent use.
type Filler struct {
	FetchedBytes atomic.Int64 // since the start

	edge     Edge
	settings atomic.Pointer[Settings]
	// listedBytes is what the operator's titles take of the cache.
	listedBytes atomic.Int64

	// These belong to Run.
	list    fetchedList
	origins map[string]backOff // those that have failed, by their base URL

	mu           sync.Mutex
	state        string
	budget       budget
	current      Title
	attempts     map[string]attempt // by title
	history      history
	listProblem  string
	largestBytes int64
	bestMbps     float64
}

// New returns one that does nothing until it is run. It keeps its budget and its history in files in dir.
func New(edge Edge, settings Settings, dir string) *Filler {
	const smallBytes = 64 << 10
	f := &Filler{
		edge: edge, attempts: map[string]attempt{}, origins: map[string]backOff{}, largestBytes: smallBytes,
		budget: budget{path: filepath.Join(dir, "fill.json")}, history: loadHistory(filepath.Join(dir, "filled.json")),
	}
	f.Set(settings)
	f.budget.load(&settings.Rules, clock.NowSec())
	return f
}

// Set holds from the next fetch on.
func (f *Filler) Set(settings Settings) { f.settings.Store(&settings) }

func (f *Filler) setState(state string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.state = state
}

// Run returns when ctx has ended.
func (f *Filler) Run(ctx context.Context) {
	const leastRest, restTimes, pausedRest = 2 * time.Second, 50, 10 * time.Second
	defer f.saveHistory(0)
	for rest := leastRest; sleep(ctx, rest); {
		if why := f.mayFill(time.Now()); why != "" {
			f.setState(why)
			rest = leastRest
			continue
		}
		startedAt := time.Now()
		candidates := f.candidates(ctx)
		f.forgetAllBut(candidates)
		rest = min(time.Minute, max(leastRest, restTimes*time.Since(startedAt)))
		if err := f.fillAll(ctx, candidates); err != nil {
			rest = max(rest, pausedRest)
		}
		f.saveHistory(0)
	}
}

// fillAll gives a turn to each title that is due. It stops after a while, so that the plan is asked again.
// Its only error is errPaused.
func (f *Filler) fillAll(ctx context.Context, candidates []candidate) error {
	const replanAfter = 30 * time.Minute
	objects := f.edge.Cache.Store
	freeBytes := objects.CapacityBytes - objects.Ledger.PinnedBytes()
	listBytes := int64(plan.DiskShare * float64(freeBytes))
	var listedBytes int64
	state := "nothing more is worth fetching"
	startedAt := time.Now()
	for _, w := range candidates {
		if time.Since(startedAt) > replanAfter {
			return nil
		}
		roomBytes := freeBytes - listedBytes // the plan keeps its own titles within its share
		if w.isListed() {
			roomBytes = listBytes - listedBytes
		}
		switch wait := f.origins[w.origin]; {
		case f.isDone(&w):
		case wait.isWaiting():
			state = "waiting for an origin that has failed: " + wait.cause
		default:
			if err := f.takeTurn(ctx, &w, roomBytes); err != nil {
				return err
			}
		}
		if w.isListed() {
			listedBytes += f.lastAttempt(w.Name).sizeBytes
		}
	}
	f.listedBytes.Store(listedBytes)
	f.setState(state)
	return nil
}

var errNoRoom = errors.New(
	"the titles before it take all the room in the cache; shorten the list, or raise --cache-size")

// takeTurn fills one title, and notes when it is due again. Its only error is errPaused.
func (f *Filler) takeTurn(ctx context.Context, w *candidate, roomBytes int64) error {
	f.mu.Lock()
	f.current = w.Title
	f.mu.Unlock()
	var filled preload.Filled
	target, err := f.targetOf(w)
	switch {
	case roomBytes <= 0:
		err = errNoRoom
	case err == nil:
		order := preload.FillOrder{Target: target, Kbps: w.Kbps, UntilSec: w.untilSec, RoomBytes: roomBytes}
		filled, err = f.edge.Fill(ctx, order, f.pass)
	}
	title := f.endTurn(filled, err == nil)
	f.saveHistory(time.Minute)
	if errors.Is(err, errPaused) || ctx.Err() != nil {
		return errPaused
	}
	if err == nil && w.fill != nil {
		f.edge.Planner.Site.NoteFilling(w.fill.ID, w.fill.Rung, true)
	}
	// attempts.go
	f.noteAttempt(attempt{Title: title, mostKbps: w.Kbps, untilSec: w.untilSec, sizeBytes: filled.SizeBytes}, err)
	f.noteOrigin(w.origin, err)
	return nil
}
