package filler

import (
	"encoding/json"
	"os"
	"slices"
	"time"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/serve/preload"
)

// historySpan is how far back the report looks.
const historySpan = 24 * time.Hour

// A history is what filling has lately fetched. It is only for the report, so a damaged file counts as empty.
type history struct {
	FormatVersion int    `json:"format_version"`
	Turns         []turn `json:"turns"` // the latest last

	path       string
	hasChanged bool
	savedAt    time.Time
}

// A turn is a time when a title was worked on.
type turn struct {
	Title
	// Witnesses are some of its objects, if it ended whole. It counts as filled only while these are cached.
	Witnesses []store.Key `json:"witnesses"`
}

func loadHistory(path string) history {
	var h history
	if text, err := os.ReadFile(path); err != nil || json.Unmarshal(text, &h) != nil {
		h = history{}
	}
	h.FormatVersion, h.path = 1, path
	return h
}

// saveHistory does nothing if that was done less than an interval ago.
func (f *Filler) saveHistory(interval time.Duration) {
	f.mu.Lock()
	h := f.history
	isDue := h.hasChanged && time.Since(h.savedAt) >= interval
	if isDue {
		f.history.hasChanged, f.history.savedAt = false, time.Now()
	}
	f.mu.Unlock()
	if !isDue {
		return
	}
	text, _ := json.Marshal(h) // plain values
	if err := atomicfile.WritePrivate(h.path, text); err != nil {
		f.edge.Cache.Logger.Warn("cannot save what has been filled", "error", err)
	}
}

// endTurn notes what the current title has taken.
func (f *Filler) endTurn(filled preload.Filled, isWhole bool) Title {
	// Of all but the latest turns, only the bytes are kept.
	const mostWitnesses, mostListed = 16, 1000
	f.mu.Lock()
	defer f.mu.Unlock()
	t := turn{Title: f.current}
	t.At, t.Kbps = time.Now(), filled.Kbps
	f.current = Title{}
	for i := 0; isWhole && i < len(filled.Keys); i += 1 + len(filled.Keys)/mostWitnesses {
		t.Witnesses = append(t.Witnesses, filled.Keys[i])
	}
	if t.FetchedBytes <= f.largestBytes/2 { // it has only been confirmed
		return t.Title
	}
	h := &f.history
	h.Turns = slices.DeleteFunc(h.Turns, func(old turn) bool { return time.Since(old.At) >= historySpan })
	h.Turns = append(h.Turns, t)
	if len(h.Turns) > mostListed {
		h.Turns[len(h.Turns)-1-mostListed].Witnesses = nil
	}
	h.hasChanged = true
	f.edge.Cache.Logger.Info("filled a title", "title", t.Name, "kbps", t.Kbps, "bytes", t.FetchedBytes, "whole",
		isWhole)
	return t.Title
}
