package catalog

import (
	"errors"
	"time"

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
}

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
	return c.probes.GetOrAdd(key, func() *probe {
		p, fetch := &probe{startedAt: time.Now(), done: make(chan struct{})}, fetcher()
		go func() {
			defer close(p.done)
			body, err := fetch(url)
			switch {
			case err != nil:
				p.err, p.retry = errors.New("its playlist or init segment could not be fetched"), true
			case isInit:
				p.init, p.err = splice.ParseInit(body)
			default: // this is looked at only if the playlist is still unknown
				p.err, p.retry = errors.New("its playlist could not be read"), true
			}
		}()
		return p
	})
}

// Changed says that the object with that canonical URL has been replaced or purged.
func (c *Catalog) Changed(url string) {
	if p, ok := c.probes.Get(url); ok && p.finished() {
		c.probes.Remove(url)
		c.epoch.Add(1)
	}
}
