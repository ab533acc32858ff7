// Package filler spends the backhaul's idle time on the titles that the plan values most, and on those that the operator has named.
package filler

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/base/lru"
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
	tried    *lru.Table[string, attempt] // by title
	list     fetchedList

	mu           sync.Mutex
	state        string
	budget       budget
	current      Title
	filled       []Title // the latest last
	listProblem  string
	largestBytes int64
	bestMbps     float64
}

// An attempt is the last turn that a title has had.
type attempt struct {
	Title
	untilSec float64
	nextAt   time.Time
}

// New returns one that does nothing until it is run. It keeps its budget in the file at path.
func New(edge Edge, settings Settings, path string) *Filler {
	const mostTitles, smallBytes = 20_000, 64 << 10
	f := &Filler{edge: edge, tried: lru.New[string, attempt](mostTitles, nil), budget: budget{path: path}, largestBytes: smallBytes}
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
	const leastRest, restTimes, firstBackOff, longestBackOff = 2 * time.Second, 50, 10 * time.Second, time.Hour
	for rest, backOff := leastRest, firstBackOff; sleep(ctx, rest); {
		if why := f.mayFill(time.Now()); why != "" {
			f.setState(why)
			rest = leastRest
			continue
		}
		startedAt := time.Now()
		wishes := slices.DeleteFunc(f.wishes(ctx), f.isDone)
		rest = min(time.Minute, max(leastRest, restTimes*time.Since(startedAt)))
		err := f.fillAll(ctx, wishes)
		if busy, _ := errors.AsType[preload.BusyError](err); err != nil && !errors.Is(err, errPaused) && ctx.Err() == nil {
			rest, backOff = max(backOff, busy.RetryAfter), min(2*backOff, longestBackOff)
			f.setState("waiting for an origin that has failed: " + err.Error())
			f.edge.Cache.Logger.Warn("filling waits for an origin that has failed", "error", err, "wait", rest)
		} else if err == nil {
			f.setState("nothing more is worth fetching")
			backOff = firstBackOff
		} else {
			rest = max(rest, firstBackOff)
		}
	}
}

// isDone reports whether a title has had its turn, and nothing new is wanted of it.
func (f *Filler) isDone(w wish) bool {
	last, _ := f.tried.Get(w.Name)
	return time.Now().Before(last.nextAt) && (last.Skipped != "" || (w.Kbps == last.Kbps && w.untilSec <= last.untilSec))
}

// fillAll stops after a while, so that the plan is asked again.
func (f *Filler) fillAll(ctx context.Context, wishes []wish) error {
	const replanAfter, confirmAfter, retryAfter = 30 * time.Minute, 20 * time.Hour, 10 * time.Minute
	for startedAt := time.Now(); len(wishes) > 0 && time.Since(startedAt) < replanAfter; wishes = wishes[1:] {
		w := wishes[0]
		f.mu.Lock()
		f.current = w.Title
		f.mu.Unlock()
		target, err := f.targetOf(&w)
		if err == nil {
			err = f.edge.Fill(ctx, target, w.Kbps, w.untilSec, f.pass)
		}
		done := attempt{Title: f.finish(), untilSec: w.untilSec, nextAt: time.Now().Add(confirmAfter)}
		switch {
		case errors.Is(err, errPaused), ctx.Err() != nil:
			return errPaused
		case err == nil && w.fill != nil:
			f.edge.Planner.Site.NoteFilling(w.fill.ID, w.fill.Rung, true)
		case err == nil:
		case preload.IsLasting(err) || errors.Is(err, preload.ErrRefused):
			done.Skipped = err.Error()
			f.edge.Cache.Logger.Info("a title is not filled", "title", w.Name, "reason", err)
		default:
			done.Skipped, done.nextAt = err.Error(), time.Now().Add(retryAfter)
			f.tried.Add(w.Name, done, 1)
			return err
		}
		f.tried.Add(w.Name, done, 1)
	}
	return nil
}

// finish notes what the current title has taken.
func (f *Filler) finish() Title {
	const mostKept = 1000
	f.mu.Lock()
	defer f.mu.Unlock()
	t := f.current
	if t.At, f.current = time.Now(), (Title{}); t.FetchedBytes > f.largestBytes/2 {
		f.filled = append(f.filled[max(0, len(f.filled)-mostKept):], t)
		f.edge.Cache.Logger.Info("filled a title", "title", t.Name, "kbps", t.Kbps, "bytes", t.FetchedBytes)
	}
	return t
}

// A wish is a title to fill.
type wish struct {
	Title
	target   string // if the operator has given it
	untilSec float64
	fill     *plan.Fill // if it is the plan's
}

// wishes returns the operator's titles, and then the plan's, each followed by its next episode.
func (f *Filler) wishes(ctx context.Context) (all []wish) {
	fills, kbps := f.plannedFills(), f.edge.Planner.Plan().CarriedKbps()
	seen := map[string]bool{}
	add := func(w wish) {
		if !seen[w.Name] {
			seen[w.Name], all = true, append(all, w)
		}
	}
	for _, target := range f.readList(ctx) {
		address, _ := f.edge.Keys.AddressOfTarget(target)
		add(wish{Title: Title{Name: cmp.Or(f.edge.Keys.Name(address), target), Kbps: kbps}, target: target, untilSec: math.Inf(1)})
	}
	for i := range fills {
		f.edge.Planner.Site.NoteFilling(fills[i].ID, fills[i].Rung, false)
		add(wishOf(&fills[i]))
	}
	for i := 0; i < len(fills) && f.edge.Episodes != nil; i++ {
		if e, ok := f.edge.Episodes.Find(fills[i].Name); ok && e.Remaining > 0 {
			next := wishOf(&fills[i])
			next.Name, next.fill = f.edge.Episodes.Path(e, e.Number+1), nil
			add(next)
		}
	}
	return all
}

func (f *Filler) plannedFills() []plan.Fill {
	s := f.settings.Load()
	return f.edge.Planner.Plan().Fills(plan.FillLimit{BytesPerDay: s.Rules.BytesPerDay(), TopOnly: !s.Leads})
}

func wishOf(fill *plan.Fill) wish {
	return wish{Title: Title{Name: fill.Name, Kbps: fill.Kbps[fill.Rung], MissingBytes: fill.MissingBytes}, untilSec: fill.ReachedSec, fill: fill}
}

// targetOf never returns a URL that a viewer's query is part of, for that may be its token.
func (f *Filler) targetOf(w *wish) (string, error) {
	if w.target != "" {
		return w.target, nil
	}
	titles := f.edge.Catalog.Named(w.Name)
	for _, t := range titles {
		if !t.Personal {
			return t.URL, nil
		}
	}
	if len(titles) > 0 {
		return "", preload.ErrRefused
	} else if w.Name[0] != '/' {
		return "http://" + w.Name, nil // its route has a host
	}
	return w.Name, nil
}
