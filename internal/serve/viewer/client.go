package viewer

import (
	"encoding/binary"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/decisions"
)

// maxTitles bounds a client's cohorts, and its manifests. It is large, because one address can hide a whole campus.
const maxTitles = 512

// A Client is all that is known of one address, user agent and CMCD session.
type Client struct {
	registry   *Registry
	key        clientKey
	device     Device
	standing   atomic.Pointer[Standing]
	weight     atomic.Int64
	limited    atomic.Bool
	servedUnix atomic.Int64

	mu       sync.Mutex // no other lock is taken under it
	cohorts  []*Cohort  // the one last used is last
	loaded   []uint64   // the IDs of the titles last loaded, newest first; replaced, never changed
	listings []Listing  // oldest first
	loads    []load     // likewise
}

// A Standing is how one set of rules sees a client.
type Standing struct {
	choice.Standing
	Address, Device string // as logged
	// MayProveItself says that it is untried for want of evidence, and not by the operator's word.
	MayProveItself bool

	rules *Rules
}

// Standing follows the rules that it is given, so a reload reaches those who are watching already.
func (c *Client) Standing(rules *Rules) *Standing {
	if s := c.standing.Load(); s != nil && s.rules == rules {
		return s
	}
	s := &Standing{rules: rules, Address: c.registry.LoggedAddress(c.device.Address, rules)}
	s.Class, s.Family = rules.ClassOf(c.device.UserAgent), FamilyOf(c.device.UserAgent)
	vouched := rules.TriedAgents != nil && rules.TriedAgents.MatchString(c.device.UserAgent)
	if c.device.Android && s.Class == choice.Tried && !vouched {
		s.Class = choice.Untried
	}
	isBanned := rules.UntriedAgents != nil && rules.UntriedAgents.MatchString(c.device.UserAgent)
	s.MayProveItself = s.Class == choice.Untried && !isBanned
	if rules.ExcludeAgents != nil && rules.ExcludeAgents.MatchString(c.device.UserAgent) {
		s.Exemption = "its user agent is excluded"
	}
	s.Device, s.Group = c.device.kind(s.Class), rules.Group
	if rules.Shadow {
		s.Group = decisions.Shadow
	}
	if s.Group == decisions.Control {
		s.Exemption = "the viewer is in the control group"
	}
	c.standing.Store(s)
	return s
}

// DeviceID returns a name that is the same in every title.
func (c *Client) DeviceID() string { return c.registry.alias(c.device.name()) }

// grow counts playbacks and manifests that have come or gone towards the registry's limit.
func (c *Client) grow(by int) {
	if by != 0 {
		c.registry.clients.Add(c.key, c, 1+c.weight.Add(int64(by)))
	}
}

// Cohort returns those who watch a title through this client.
func (c *Client) Cohort(audience uint64) *Cohort {
	h, forgotten := c.findCohort(audience)
	if forgotten != nil {
		c.grow(-forgotten.countPlaybacks())
	}
	return h
}

func (c *Client) findCohort(audience uint64) (h, forgotten *Cohort) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, known := range slices.Backward(c.cohorts) {
		if known.audience == audience {
			c.cohorts = append(slices.Delete(c.cohorts, i, i+1), known)
			return known, nil
		}
	}
	if len(c.cohorts) == maxTitles {
		forgotten, c.cohorts = c.cohorts[0], slices.Delete(c.cohorts, 0, 1)
	}
	h = &Cohort{client: c, audience: audience, id: c.device.SessionID}
	if h.id == "" {
		h.id = c.registry.alias(c.device.name() + string(binary.BigEndian.AppendUint64(nil, audience)))
	}
	c.cohorts = append(c.cohorts, h)
	return h, forgotten
}

// NoteServed records that it has been sent video.
func (c *Client) NoteServed(now time.Time) {
	if sec := now.Unix(); c.servedUnix.Load() != sec {
		c.servedUnix.Store(sec)
	}
}

// IsWatching reports whether it has been sent video in the last minutes.
func (c *Client) IsWatching(now time.Time) bool {
	const lastsSec = 120
	return now.Unix()-c.servedUnix.Load() < lastsSec
}

// NoteLimit records that it has been sent a highest bitrate by CMSD.
func (c *Client) NoteLimit() { c.limited.Store(true) }

// MayHoldLimit reports whether such a limit has to be lifted. A browser's player may have one from before a restart.
func (c *Client) MayHoldLimit() bool {
	return c.limited.Load() || strings.HasPrefix(c.device.UserAgent, "Mozilla/")
}
