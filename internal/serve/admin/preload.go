package admin

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/nearhit/nearhit/internal/serve/preload"
	"github.com/nearhit/nearhit/internal/serve/preloads"
)

// A preloadLine is one of the answer's lines. The last has Finished or Error set.
type preloadLine struct {
	preload.Progress
	Finished bool   `json:"finished,omitempty"`
	Error    string `json:"error,omitempty"`
}

// preload works for as long as its client stays.
func (b *Backend) preload(w http.ResponseWriter, r *http.Request) {
	const maxBytes, reportEvery = 64 << 10, 200 * time.Millisecond
	var order preload.Order
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBytes))
	if err != nil || json.Unmarshal(body, &order) != nil || order.URL == "" {
		writeError(w, http.StatusBadRequest,
			`an order is one JSON object of at most 64 KiB, such as {"url": "/film/manifest.mpd"}`)
		return
	}
	w.Header().Set("Content-Type", "application/x-ndjson")
	lines := json.NewEncoder(w)
	last := preloadLine{}
	sentAt := time.Time{}
	err = b.Preload(r.Context(), order, func(p preload.Progress) {
		isNews := p.Waiting != last.Waiting || p.Objects != last.Objects
		last.Progress = p
		if isNews || time.Since(sentAt) > reportEvery {
			sentAt = time.Now()
			_, _ = lines.Encode(last), http.NewResponseController(w).Flush() // a client that has left ends the context
		}
	})
	last.Finished = err == nil
	if err != nil {
		last.Error = err.Error()
	}
	_ = lines.Encode(last)
}

// Preload has the edge carry out an order, and returns when that has ended.
func (c Client) Preload(
	ctx context.Context, order preload.Order, report func(preload.Progress),
) (preload.Progress, error) {
	text, err := json.Marshal(order)
	if err != nil {
		return preload.Progress{}, err
	}
	body, err := c.open(ctx, http.MethodPost, "preload", bytes.NewReader(text))
	if err != nil {
		return preload.Progress{}, err
	}
	defer body.Close()
	for lines := json.NewDecoder(body); ; {
		var line preloadLine
		switch err := lines.Decode(&line); {
		case err != nil:
			return line.Progress, cmp.Or(ctx.Err(),
				errors.New("the edge has stopped; the same command goes on from where this one got to"))
		case line.Error != "":
			return line.Progress, errors.New(line.Error)
		case line.Finished:
			return line.Progress, nil
		}
		report(line.Progress)
	}
}

type preloaded struct {
	Titles []preloads.Title `json:"titles"`
}

// Preloaded returns the preloaded titles, as they are now.
func (c Client) Preloaded(ctx context.Context) ([]preloads.Title, error) {
	body, err := c.open(ctx, http.MethodGet, "preloaded", nil)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	var all preloaded
	err = json.NewDecoder(body).Decode(&all)
	return all.Titles, err
}
