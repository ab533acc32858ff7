package origin

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/base/secret"
)

const (
	// An origin that is down is tried last for this long.
	downTime = 10 * time.Second
	// It is down if it cannot be connected to, or has failed on this many URLs without a success between.
	// One URL on which it fails says nothing of the others.
	downAfterURLs = 3
)

// health is whether one origin is answering.
type health struct {
	downUntilNS atomic.Int64
	silent      atomic.Bool // its last failure was no answer, not a server error

	mu     sync.Mutex
	failed []string // since the last success
}

func (h *health) isDown() bool { return h.downUntilNS.Load() > int64(1e9*clock.NowSec()) }

func (h *health) takeOver(before *health) {
	h.downUntilNS.Store(before.downUntilNS.Load())
	h.silent.Store(before.silent.Load())
}

func (h *health) noteSuccess() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.failed = nil
	h.downUntilNS.Store(0)
}

// noteFailure takes a nil err for a server error.
func (h *health) noteFailure(target string, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if path, _, _ := strings.Cut(target, "?"); len(h.failed) < downAfterURLs && !slices.Contains(h.failed, path) {
		h.failed = append(h.failed, path)
	}
	if len(h.failed) == downAfterURLs || errors.Is(err, errNoConnection) {
		h.silent.Store(err != nil)
		h.downUntilNS.Store(int64(1e9*clock.NowSec()) + int64(downTime))
	}
}

// Down reports whether every origin of an address has lately failed to answer at all.
func (c *Client) Down(address string) bool {
	route, _ := c.locate(address)
	return route != nil && !slices.ContainsFunc(route.servers, func(s *server) bool { return !s.health.isDown() || !s.health.silent.Load() })
}

// Failing returns the origins that have been found down, and have not answered since.
func (c *Client) Failing() (bases []string) {
	for s := range c.all().servers() {
		if s.health.downUntilNS.Load() != 0 && !slices.Contains(bases, s.base) {
			bases = append(bases, s.base)
		}
	}
	return bases
}

// IsFailure reports whether a status counts as a failure of the origin (RFC 5861, section 4).
func IsFailure(status int) bool { return status == 500 || (status >= 502 && status <= 504) }

func (r *route) inOrder() []*server {
	var up, down []*server
	for _, s := range r.servers {
		if s.health.isDown() {
			down = append(down, s)
		} else {
			up = append(up, s)
		}
	}
	return slices.Concat(up, down)
}

// Answering says of each origin whether it is not among the failing.
func (c *Client) Answering() map[string]bool {
	up := map[string]bool{}
	for s := range c.all().servers() {
		up[secret.Blank(s.base)] = s.health.downUntilNS.Load() == 0
	}
	return up
}
