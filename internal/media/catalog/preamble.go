package catalog

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/task"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/media/splice"
)

// retryAfter is how long a preamble that could not be fetched is left alone.
const retryAfter = 10 * time.Second

// A Fetch returns the body at a URL, through the cache. A manifest must have been given to Learn when it returns.
type Fetch func(ctx context.Context, url string) ([]byte, error)

// A preamble is what a player loads before a rendition's segments: a playlist or an init segment.
// The catalog fetches those that it lacks.
type preamble struct {
	task.Shared[parsedInit]
	fetching atomic.Bool
	outdated atomic.Bool // the object has changed since, or the catalog no longer watches it
}

// A parsedInit is an init segment, or why it is unusable.
type parsedInit struct {
	init *splice.Init
	err  error
}

var errPending = errors.New("its playlist or init segment has not arrived yet")

// preambleAt returns the preamble at a URL and the latest attempt to fetch it, which it starts if need be.
func (c *Catalog) preambleAt(url string, isInit bool, fetcher func() Fetch) (*preamble, *task.Attempt[parsedInit]) {
	key := c.Key(url)
	p := c.preambles.GetOrAdd(key, func() *preamble {
		if file, _, isSpan := manifest.CutSpan(key); isSpan {
			c.initSpans.Add(file, key, 1)
		}
		return &preamble{}
	})
	return p, p.Join(func(a *task.Attempt[parsedInit]) bool { return a.FailedBefore(retryAfter) },
		func(parsedInit) *task.Attempt[parsedInit] {
			fetch := fetcher()
			return task.Start(c.Tasks, "reading a playlist or init segment", parsedInit{},
				func(ctx context.Context) (parsed parsedInit, err error) {
					p.fetching.Store(true)
					defer p.fetching.Store(false)
					body, err := fetch(ctx, url)
					switch {
					case err != nil:
						return parsed, errors.New("its playlist or init segment could not be fetched")
					case !isInit: // this is looked at only if the playlist is still unknown
						return parsed, errors.New("its playlist could not be read")
					}
					parsed.init, parsed.err = splice.ParseInit(body)
					return parsed, nil
				})
		})
}

// OwnInit returns the init segment of m's own rendition. It is nil for MPEG-TS, and if it is
// unusable or has not arrived within patience of the start of its fetch.
func (c *Catalog) OwnInit(m *Match, patience time.Duration, fetcher func() Fetch) *splice.Init {
	if m.Segment.InitURL == "" {
		return nil
	}
	_, attempt := c.preambleAt(m.InitURL(), true, fetcher)
	parsed, _ := attempt.Await(patience)
	return parsed.init
}

// Changed says that the object with that cache key has been replaced.
func (c *Catalog) Changed(url string) {
	if span, ok := c.initSpans.Get(url); ok {
		url = span
	}
	if p, ok := c.preambles.Get(url); ok && !p.fetching.Load() { // else the change is its own fetch
		c.preambles.Remove(url)
	}
}

// Purged says that what was stored under a cache key is gone or outdated. If it had ruled its rendition out, that gets
// another chance.
func (c *Catalog) Purged(url string) {
	c.purges.Add(1)
	c.Changed(url)
	if f, ok := c.blamed.Get(url); ok {
		f.forget()
		c.blamed.Remove(url)
	}
}

// PurgedAll is Purged for every URL that matches.
func (c *Catalog) PurgedAll(matches func(url string) bool) {
	c.purges.Add(1)
	for _, url := range append(c.preambles.Keys(), c.blamed.Keys()...) {
		if file, _, _ := manifest.CutSpan(url); matches(file) {
			c.Purged(url)
		}
	}
}

// Purges counts the calls of both, after which what was read from a file's index may be wrong.
func (c *Catalog) Purges() uint64 { return c.purges.Load() }
