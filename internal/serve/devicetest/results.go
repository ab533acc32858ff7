package devicetest

import (
	"maps"
	"math"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/lru"
)

const (
	// An open page reports twice a minute, or once a minute while its tab is hidden.
	openFor = 150 * time.Second
	// A failure outlasts its page, because the device may go on to one that lacks the script.
	failedFor = 24 * time.Hour
	// A playback counts for this long after its last request.
	playsFor = 20 * time.Second
	// Its device may go on for this long under the name of a stray playback.
	straysFor = 30 * time.Minute

	maxPages     = 50_000
	maxAtAddress = 500 // pages, or playbacks
	maxAgents    = 3   // of one page
)

// A Device is all that the edge can tell a device by. Several may look alike.
type Device struct {
	Address   netip.Addr
	UserAgent string
}

// Results are the reports of the pages at each address. They are untrusted, and count only for their own address.
// The methods are safe for concurrent use.
type Results struct {
	isUsed    atomic.Bool // spares a site without the script the lookups
	addresses *lru.Table[netip.Addr, *address]

	segments, helpable atomic.Int64
}

type address struct {
	mu    sync.Mutex
	pages map[string]*page
	// floodedAt is when a page was last turned away. Nothing is known of that device.
	floodedAt time.Time
	playbacks map[playbackKey]*playback
}

type playbackKey struct{ agent, viewer string }

type playback struct {
	askedAt     time.Time
	positionSec float64
	// isStray says that it is no device of its own: it has loaded no manifest, and began just where another was.
	isStray bool
}

type page struct {
	kind    string
	agents  []string // the browser's, and that of its native player
	verdict Verdict
	isOpen  bool
	seenAt  time.Time
}

func (p *page) counts(now time.Time) bool {
	return (p.isOpen && now.Sub(p.seenAt) < openFor) || (p.verdict == Failed && now.Sub(p.seenAt) < failedFor)
}

// NewResults returns an empty table.
func NewResults() *Results {
	return &Results{addresses: lru.New[netip.Addr, *address](maxPages, nil)}
}

// Note takes in what a request from a device has shown. kind names the device for people.
func (r *Results) Note(d Device, kind string, e Event, now time.Time) {
	r.isUsed.Store(true)
	a := r.addresses.GetOrAdd(d.Address, func() *address {
		return &address{pages: map[string]*page{}, playbacks: map[playbackKey]*playback{}}
	})
	pages := a.note(d.UserAgent, kind, e, now)
	r.addresses.Add(d.Address, a, int64(1+pages))
}

// note returns the number of pages.
func (a *address) note(agent, kind string, e Event, now time.Time) int {
	a.mu.Lock()
	defer a.mu.Unlock()
	p := a.pages[e.Page]
	if p == nil {
		p = a.add(e.Page, kind, now)
	}
	if p == nil {
		a.floodedAt = now
		return len(a.pages)
	}
	if !slices.Contains(p.agents, agent) && len(p.agents) < maxAgents {
		p.agents = append(p.agents, strings.Clone(agent))
	}
	p.isOpen = e.Verdict != left
	p.seenAt = now
	// Reports may arrive out of order, so a verdict is never taken back.
	if e.Verdict == Failed || (e.Verdict == Passed && p.verdict == Trying) {
		p.verdict = Verdict(strings.Clone(string(e.Verdict)))
	}
	return len(a.pages)
}

// add returns nil if the address has too many pages.
func (a *address) add(id, kind string, now time.Time) *page {
	if len(a.pages) >= maxAtAddress {
		maps.DeleteFunc(a.pages, func(_ string, p *page) bool { return !p.counts(now) })
	}
	if len(a.pages) >= maxAtAddress {
		return nil
	}
	p := &page{kind: kind, verdict: Trying}
	a.pages[strings.Clone(id)] = p
	return p
}

// Verdict returns the worst that is known of the devices that look like d.
func (r *Results) Verdict(d Device, now time.Time) Verdict {
	a := r.at(d.Address)
	if a == nil {
		return ""
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	pages, passed := 0, 0
	for _, p := range a.pages {
		if !p.counts(now) || !slices.Contains(p.agents, d.UserAgent) {
			continue
		}
		pages++
		switch p.verdict {
		case Failed:
			return Failed
		case Passed:
			passed++
		}
	}
	switch {
	case pages == 0:
		return ""
	case passed < pages, now.Sub(a.floodedAt) < openFor:
		return Trying
	case a.playing(d.UserAgent, now) > passed: // one of them is not running the script
		return Trying
	}
	return Passed
}

// HasLookalikes reports whether several pages are open that the edge cannot tell from d. Each newcomer among them
// suspends the pass of all, until it has passed too.
func (r *Results) HasLookalikes(d Device, now time.Time) bool {
	a := r.at(d.Address)
	if a == nil {
		return false
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	pages := 0
	for _, p := range a.pages {
		if p.counts(now) && slices.Contains(p.agents, d.UserAgent) {
			pages++
		}
	}
	return pages > 1
}

// A Playback is a viewer's request for a segment.
type Playback struct {
	Viewer      string
	PositionSec float64
	IsSurplus   bool // more playbacks of its title have begun than manifests have been loaded
}

// NotePlayback records that a viewer on a device has asked for a segment.
func (r *Results) NotePlayback(d Device, seen Playback, now time.Time) {
	a := r.at(d.Address)
	if a == nil {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	key := playbackKey{d.UserAgent, seen.Viewer}
	p := a.playbacks[key]
	if p == nil {
		a.forgetPlaybacks(now)
		if len(a.playbacks) > maxAtAddress {
			a.floodedAt = now
			return
		}
		p = &playback{isStray: seen.IsSurplus && a.isPlayingNear(d.UserAgent, seen.PositionSec, now)}
		a.playbacks[key] = p
	}
	p.askedAt, p.positionSec = now, seen.PositionSec
}

func (a *address) forgetPlaybacks(now time.Time) {
	keptFor := straysFor
	if len(a.playbacks) > maxAtAddress {
		keptFor = playsFor
	}
	maps.DeleteFunc(a.playbacks, func(_ playbackKey, p *playback) bool { return now.Sub(p.askedAt) > keptFor })
}

func (a *address) isPlayingNear(agent string, positionSec float64, now time.Time) bool {
	const nearSec = 60
	for key, p := range a.playbacks {
		if key.agent == agent && now.Sub(p.askedAt) <= playsFor && math.Abs(p.positionSec-positionSec) <= nearSec {
			return true
		}
	}
	return false
}

// playing returns how many devices may be playing. The edge sometimes takes one player's requests for two playbacks.
func (a *address) playing(agent string, now time.Time) int {
	active, devices := 0, 0
	for key, p := range a.playbacks {
		if key.agent != agent {
			continue
		}
		if now.Sub(p.askedAt) <= playsFor {
			active++
		}
		if !p.isStray && now.Sub(p.askedAt) <= straysFor {
			devices++
		}
	}
	return min(active, devices)
}

func (r *Results) at(ip netip.Addr) *address {
	if !r.isUsed.Load() {
		return nil
	}
	a, _ := r.addresses.Get(ip)
	return a
}
