package origin

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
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

	mu       sync.Mutex
	failed   []string  // since the last success
	failedAt time.Time // by a request that was no probe
	refusals refusals
}

// refusals are an origin's answers with a status of 4xx, since its last other answer.
type refusals struct {
	paths  []string // the different ones, up to missingAll
	status int
	at     time.Time
}

// An origin refuses everything once it has refused this many paths in a row. Visitors may ask for many that are
// missing.
const refusedAll, missingAll = 5, 20

func (h *health) isDown() bool { return h.downUntilNS.Load() > int64(1e9*clock.NowSec()) }

func (h *health) takeOver(before *health) {
	h.downUntilNS.Store(before.downUntilNS.Load())
	h.silent.Store(before.silent.Load())
}

// noteAnswer takes any status that is no failure.
func (h *health) noteAnswer(target string, status int) {
	h.noteUp()
	h.mu.Lock()
	defer h.mu.Unlock()
	r := &h.refusals
	if status/100 != 4 {
		r.paths = nil
		return
	}
	r.status, r.at = status, time.Now()
	path, _, _ := strings.Cut(target, "?")
	if len(r.paths) < missingAll && !slices.Contains(r.paths, path) {
		r.paths = append(r.paths, strings.Clone(path))
	}
}

func (h *health) noteUp() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.failed = nil
	h.downUntilNS.Store(0)
}

// noteFailure takes a nil err for a server error.
func (h *health) noteFailure(target string, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.failedAt = time.Now()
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
	return route != nil &&
		!slices.ContainsFunc(route.servers, func(s *server) bool {
			return !s.health.isDown() || !s.health.silent.Load()
		})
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

// Refusing returns, by origin, the status of those that have lately refused all that they were asked.
func (c *Client) Refusing(since time.Time) map[string]int {
	statuses := map[string]int{}
	for s := range c.all().servers() {
		s.health.mu.Lock()
		r := s.health.refusals
		s.health.mu.Unlock()
		least := refusedAll
		if r.status == http.StatusNotFound {
			least = missingAll
		}
		if len(r.paths) >= least && r.at.After(since) {
			statuses[s.base] = r.status
		}
	}
	return statuses
}

// ProbeFailing asks each origin that has been found down whether it is back, because no viewer may do so for hours.
func (c *Client) ProbeFailing(ctx context.Context) {
	for s := range c.all().servers() {
		if s.health.downUntilNS.Load() == 0 || s.health.isDown() {
			continue
		}
		header := httpcache.Header{{Name: "User-Agent", Value: "nearhit-probe"}}
		probe := &request{
			method:   http.MethodHead,
			rest:     s.health.pathToProbe(),
			header:   header,
			transfer: &backhaul.Transfer{},
		}
		response, err := c.sendInRanges(ctx, s, probe)
		if err != nil {
			continue
		}
		_ = response.Body.Close()
		if !IsFailure(response.StatusCode) {
			s.health.noteUp()
		}
	}
}

// pathToProbe returns one that has failed or, after some minutes, the root. Those paths may be broken for good.
func (h *health) pathToProbe() string {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.failed) == 0 || time.Since(h.failedAt) > 5*time.Minute {
		return ""
	}
	return h.failed[len(h.failed)-1]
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
