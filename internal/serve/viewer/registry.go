// Package viewer knows who is asking: it tells playbacks apart, and remembers what each has been sent.
package viewer

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"hash/maphash"
	"math"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/serve/front"
)

// maxViewers bounds each table. Past it, those unseen for longest are forgotten.
const maxViewers = 50_000

// A Client is what a request shows of the player that sent it.
type Client struct {
	Address   netip.Addr
	UserAgent string
	SessionID string // from CMCD, or empty
}

// Rules say how viewers are named and grouped.
type Rules struct {
	Shadow         bool
	Split          float64 // the share of viewers who get the policy
	PlainAddresses bool
	// These move the user agents that they match into a class. Each may be nil.
	TriedAgents, UntriedAgents, RecorderAgents *regexp.Regexp
}

// A Registry is safe for concurrent use.
type Registry struct {
	salt      string
	seed      maphash.Seed
	active    *lru.Table[playbackKey, *Household]
	loaded    *lru.Table[clientKey, []uint64]  // the titles whose manifests a client has fetched
	listings  *lru.Table[playbackKey, listing] // by the name of the title
	listingMu sync.Mutex                       // is held while one is changed
	// replaced are the objects for which someone has had a virtual hit lately.
	replaced *lru.Table[store.Key, struct{}]
	// unstorable are the playbacks whose last miss could not be stored, as a prefetch could not be.
	unstorable *lru.Table[playbackKey, struct{}]
	// unlisted are the bitrates that were left out of a client's manifest.
	unlisted *lru.Table[playbackKey, []float64]
	// queries are those of the manifests that clients have fetched, for series prefetch.
	queries *lru.Table[playbackKey, string]

	radio    *lru.Table[netip.Addr, radioReport]
	hasRadio atomic.Bool // spares most edges the lookup
}

// NewRegistry returns an empty one. salt keeps the logged names of viewers from being traced back.
func NewRegistry(salt string) *Registry {
	const queryBytes = 8 << 20
	return &Registry{
		salt: salt, seed: maphash.MakeSeed(),
		active:     lru.New[playbackKey, *Household](maxViewers, nil),
		loaded:     lru.New[clientKey, []uint64](maxViewers, nil),
		listings:   lru.New[playbackKey, listing](2*maxViewers, nil),
		replaced:   lru.New[store.Key, struct{}](2*maxViewers, nil),
		unstorable: lru.New[playbackKey, struct{}](maxViewers, nil),
		unlisted:   lru.New[playbackKey, []float64](maxViewers, nil),
		queries:    lru.New[playbackKey, string](queryBytes, nil),
		radio:      lru.New[netip.Addr, radioReport](maxViewers, nil),
	}
}

type clientKey struct {
	address            netip.Addr
	userAgent, session uint64 // hashes; session is 0 without CMCD
}

type playbackKey struct {
	clientKey
	audience uint64
}

func (r *Registry) keyOf(c Client) clientKey {
	key := clientKey{address: c.Address, userAgent: maphash.String(r.seed, c.UserAgent)}
	if c.SessionID != "" {
		key.session = maphash.String(r.seed, c.SessionID)
	}
	return key
}

// Find returns the household of a client in a title.
func (r *Registry) Find(c Client, audience uint64, rules *Rules) *Household {
	key := playbackKey{r.keyOf(c), audience}
	return r.active.GetOrAdd(key, func() *Household {
		h := &Household{
			Address: r.LoggedAddress(c.Address, rules), Group: r.GroupOf(c, rules), Class: rules.ClassOf(c.UserAgent),
			id: strings.Clone(c.SessionID), hasSession: c.SessionID != "", owners: map[front.Line]*Viewer{},
		}
		h.grew = func(playbacks int) { r.active.Add(key, h, int64(playbacks)) }
		if !h.hasSession {
			h.id = r.alias(c.device() + string(binary.BigEndian.AppendUint64(nil, audience)))
		}
		return h
	})
}

func (c Client) device() string { return c.Address.String() + "\n" + c.UserAgent }

// digest is the same after a restart, and cannot be worked out without the data directory.
func (r *Registry) digest(text string) []byte {
	sum := sha256.Sum256([]byte(r.salt + text))
	return sum[:]
}

func (r *Registry) alias(text string) string { return hex.EncodeToString(r.digest(text)[:6]) }

// DeviceID returns a name for a client that is the same in every title.
func (r *Registry) DeviceID(c Client) string { return r.alias(c.device()) }

// LoggedAddress returns an address as the logs have it.
func (r *Registry) LoggedAddress(address netip.Addr, rules *Rules) string {
	if rules.PlainAddresses {
		return address.String()
	}
	return r.alias(address.String())
}

// GroupOf returns the group that a client is in, or nothing.
func (r *Registry) GroupOf(c Client, rules *Rules) string {
	switch {
	case rules.Shadow:
		return decisions.Shadow
	case rules.Split == 1:
		return ""
	case float64(binary.BigEndian.Uint32(r.digest(c.device())))/(math.MaxUint32+1) < rules.Split:
		return decisions.Treated
	}
	return decisions.Control
}

// NoteLoaded records that a client has fetched a title's manifest.
func (r *Registry) NoteLoaded(c Client, title uint64) {
	const kept = 16
	key := r.keyOf(c)
	if titles, _ := r.loaded.Get(key); !slices.Contains(titles, title) {
		r.loaded.Add(key, append([]uint64{title}, titles[:min(len(titles), kept-1)]...), 1)
	}
}

// Loaded returns the titles whose manifests a client has fetched lately.
func (r *Registry) Loaded(c Client) []uint64 {
	key := r.keyOf(c)
	titles, ok := r.loaded.Get(key)
	if !ok { // a player that the MPD asks for CMCD sends none for the MPD
		key.session = 0
		titles, _ = r.loaded.Get(key)
	}
	return titles
}

// NoteManifestQuery records the query with which a client has fetched a title.
func (r *Registry) NoteManifestQuery(c Client, audience uint64, query string) {
	const entryBytes = 200
	r.queries.Add(playbackKey{r.keyOf(c), audience}, strings.Clone(query), entryBytes+int64(len(query)))
}

// ManifestQuery returns that query. The title's own URL may hold another viewer's token.
func (r *Registry) ManifestQuery(c Client, audience uint64) string {
	key := playbackKey{r.keyOf(c), audience}
	query, ok := r.queries.Get(key)
	if !ok {
		key.session = 0 // as in Loaded
		query, _ = r.queries.Get(key)
	}
	return query
}

// NoteStorable records whether a playback's last miss could be stored.
func (r *Registry) NoteStorable(c Client, audience uint64, storable bool) {
	switch key := (playbackKey{r.keyOf(c), audience}); {
	case !storable:
		r.unstorable.Add(key, struct{}{}, 1)
	case !r.Storable(c, audience):
		r.unstorable.Remove(key)
	}
}

// Storable reports false if fetching ahead for a playback would be in vain.
func (r *Registry) Storable(c Client, audience uint64) bool {
	_, futile := r.unstorable.Get(playbackKey{r.keyOf(c), audience})
	return !futile
}

// NoteReplaced records that an object was answered with a virtual hit, which someone may try to resume.
func (r *Registry) NoteReplaced(key store.Key) {
	if !r.Replaced(key) {
		r.replaced.Add(key, struct{}{}, 1)
	}
}

// Replaced reports whether that has happened lately.
func (r *Registry) Replaced(key store.Key) bool {
	_, ok := r.replaced.Get(key)
	return ok
}

type radioReport struct {
	predict.Radio
	at time.Time
}

// NoteRadio takes a base station's report on an address.
func (r *Registry) NoteRadio(address netip.Addr, radio predict.Radio) {
	r.radio.Add(address, radioReport{radio, time.Now()}, 1)
	r.hasRadio.Store(true)
}

// Radio returns the report on an address if it is fresh, or nil.
func (r *Registry) Radio(address netip.Addr, now time.Time) *predict.Radio {
	const freshFor = 16 * time.Second
	if !r.hasRadio.Load() {
		return nil
	}
	if report, ok := r.radio.Get(address); ok && now.Sub(report.at) < freshFor {
		return &report.Radio
	}
	return nil
}
