package filler

import (
	"errors"
	"maps"
	"math"
	"net/http"
	"time"

	"github.com/nearhit/nearhit/internal/serve/preload"
)

// This file decides when a title, or an origin, is tried again. Each has a wait of its own, so that none holds up
// others.

const (
	// confirmAfter is the wait for a title that is whole, or can never be.
	confirmAfter = 20 * time.Hour
	// These double with each failure in a row.
	firstTitleWait, firstOriginWait, longestOriginWait = 10 * time.Minute, 10 * time.Second, time.Hour
)

// An attempt is the last turn that a title has had.
type attempt struct {
	Title
	backOff
	mostKbps, untilSec float64 // that were wanted
	sizeBytes          int64   // in the cache
}

type backOff struct {
	cause  string
	wait   time.Duration
	nextAt time.Time
}

func (b *backOff) isWaiting() bool { return time.Now().Before(b.nextAt) }

func waitFor(wait time.Duration, cause string) backOff {
	return backOff{cause: cause, wait: wait, nextAt: time.Now().Add(wait)}
}

// lastAttempt returns the zero value for a title that has had no turn.
func (f *Filler) lastAttempt(name string) attempt {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.attempts[name]
}

// isDone reports whether a title has had its turn, and nothing new is wanted of it.
func (f *Filler) isDone(w *candidate) bool {
	last := f.lastAttempt(w.Name)
	// The limit for a listed title follows viewers' links, and so drifts all the time.
	const drift = 0.15
	isSame := math.Abs(w.Kbps-last.mostKbps) <= drift*w.Kbps && w.untilSec <= last.untilSec
	return last.isWaiting() && (last.Skipped != "" || isSame)
}

func (f *Filler) noteAttempt(a attempt, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case err == nil:
		a.nextAt = time.Now().Add(confirmAfter)
	case errors.Is(err, errNoRoom): // that costs nothing to find out, and the list may change
		a.nextAt = time.Now().Add(time.Minute)
	case isLasting(err):
		a.nextAt = time.Now().Add(confirmAfter)
		f.edge.Cache.Logger.Info("a title is not filled", "title", a.Name, "reason", err)
	default:
		a.backOff = waitFor(min(max(firstTitleWait, 2*f.attempts[a.Name].wait), confirmAfter), err.Error())
	}
	if err != nil {
		a.Skipped = err.Error()
	}
	f.attempts[a.Name] = a
}

func isLasting(err error) bool { return preload.IsLasting(err) || errors.Is(err, preload.ErrRefused) }

// noteOrigin takes the end of a turn at an origin.
func (f *Filler) noteOrigin(base string, err error) {
	busy, hasAnswered := errors.AsType[preload.BusyError](err)
	switch {
	case err == nil:
		delete(f.origins, base)
	case isLasting(err), errors.Is(err, errNoRoom), errors.Is(err, errInterrupted):
	case hasAnswered && busy.Status == http.StatusInternalServerError && busy.RetryAfter == 0:
		// That is mostly about one title, so the origin's other titles must not wait longer and longer.
		f.origins[base] = waitFor(time.Second, err.Error())
	default:
		wait := min(max(firstOriginWait, 2*f.origins[base].wait), longestOriginWait)
		f.origins[base] = waitFor(max(wait, busy.RetryAfter), err.Error())
		f.edge.Cache.Logger.Warn("filling waits for an origin that has failed",
			"error", err, "wait", f.origins[base].wait)
	}
}

// forgetAllBut bounds the attempts by the titles that are wanted, or have lately been.
func (f *Filler) forgetAllBut(candidates []candidate) {
	isWanted := make(map[string]bool, len(candidates))
	for i := range candidates {
		isWanted[candidates[i].Name] = true
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	maps.DeleteFunc(f.attempts, func(name string, a attempt) bool { return !isWanted[name] && !a.isWaiting() })
}
