package catalog

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/survive"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/media/splice"
)

// retryAfter is how long a playlist or init segment that could not be fetched is left alone.
const retryAfter = 10 * time.Second

// A Fetch returns the body at a URL, through the cache. A manifest must have been given to Learn when it returns.
type Fetch func(url string) ([]byte, error)

// A probe is the fetch of one playlist or init segment. Its results are set when done is closed.
type probe struct {
	startedAt time.Time
	done      chan struct{}
	init      *splice.Init
	err       error
	retry     bool

	outdated atomic.Bool // the object has changed since, or the catalog no longer watches it
}

func (p *probe) outdate() { p.outdated.Store(true) }

var errPending = errors.New("its playlist or init segment has not arrived yet")

func (p *probe) finished() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// probe returns the probe of a URL, and starts it if need be.
func (c *Catalog) probe(url string, isInit bool, fetcher func() Fetch) *probe {
	key := c.canonical(url)
	if p, ok := c.probes.Get(key); ok {
		if !p.finished() || !p.retry || time.Since(p.startedAt) < retryAfter {
			return p
		}
		c.probes.Remove(key)
	}
	if file, _, isSpan := manifest.CutSpan(key); isSpan {
		c.initSpans.Add(file, key, 1)
	}
	return c.probes.GetOrAdd(key, func() *probe {
		p, fetch := &probe{startedAt: time.Now(), done: make(chan struct{})}, fetcher()
		go func() {
			defer close(p.done)
			if err := survive.Run(c.logger, "reading a playlist or init segment", func() { p.run(url, isInit, fetch) }); err != nil {
				p.err, p.retry = err, true
			}
		}()
		return p
	})
}

func (p *probe) run(url string, isInit bool, fetch Fetch) {
	switch body, err := fetch(url); {
	case err != nil:
		p.err, p.retry = errors.New("its playlist or init segment could not be fetched"), true
	case isInit:
		p.init, p.err = splice.ParseInit(body)
	default: // this is looked at only if the playlist is still unknown
		p.err, p.retry = errors.New("its playlist could not be read"), true
	}
}

// await returns when the probe has finished, or has been running for patience.
func (p *probe) await(patience time.Duration) {
	if left := patience - time.Since(p.startedAt); left > 0 && !p.finished() {
		select {
		case <-p.done:
		case <-time.After(left):
		}
	}
}

// OwnInit returns the init segment of m's own rendition. It is nil for MPEG-TS, and if it is
// unusable or has not arrived within patience of the start of its fetch.
func (c *Catalog) OwnInit(m *Match, patience time.Duration, fetcher func() Fetch) *splice.Init {
	if m.Segment.InitURL == "" {
		return nil
	}
	p := c.probe(m.InitURL(), true, fetcher)
	p.await(patience)
	if !p.finished() {
		return nil
	}
	return p.init
}

// Changed says that the object with that canonical URL has been replaced or purged.
func (c *Catalog) Changed(url string) {
	if span, ok := c.initSpans.Get(url); ok {
		url = span
	}
	if p, ok := c.probes.Get(url); ok && p.finished() {
		c.probes.Remove(url)
	}
}

// ChangedAll is Changed for every URL that matches.
func (c *Catalog) ChangedAll(matches func(url string) bool) {
	for _, url := range c.probes.Keys() {
		if file, _, _ := manifest.CutSpan(url); matches(file) {
			c.Changed(url)
		}
	}
}
