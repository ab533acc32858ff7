package edge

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

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/serve/front/link"
)

// maxViewers bounds each table. Past it, those unseen for longest are forgotten.
const maxViewers = 50_000

type viewerTables struct {
	seed   maphash.Seed
	active *lru.Table[viewerKey, *viewer]
	loaded *lru.Table[clientKey, []uint64] // the titles whose manifests a client has fetched
	// interrupted are the objects for which a virtual hit broke off lately.
	interrupted *lru.Table[store.Key, struct{}]
	// unstorable are the playbacks whose last miss could not be stored, as a prefetch could not be.
	unstorable *lru.Table[viewerKey, struct{}]
	// queries are those of the manifests that clients have fetched, for series prefetch.
	queries *lru.Table[viewerKey, string]

	radio    *lru.Table[netip.Addr, radioReport]
	hasRadio *atomic.Bool // spares most edges the lookup
}

type radioReport struct {
	predict.Radio
	at time.Time
}

func (t *viewerTables) noteRadio(address netip.Addr, r predict.Radio) {
	t.radio.Add(address, radioReport{r, time.Now()}, 1)
	t.hasRadio.Store(true)
}

func (t *viewerTables) radioOf(address netip.Addr, now time.Time) *predict.Radio {
	const freshFor = 16 * time.Second
	if report, ok := t.radio.Get(address); ok && now.Sub(report.at) < freshFor {
		return &report.Radio
	}
	return nil
}

func newViewerTables() viewerTables {
	const queryBytes = 8 << 20
	return viewerTables{
		seed:        maphash.MakeSeed(),
		active:      lru.New[viewerKey, *viewer](maxViewers, nil),
		loaded:      lru.New[clientKey, []uint64](maxViewers, nil),
		interrupted: lru.New[store.Key, struct{}](maxViewers, nil),
		unstorable:  lru.New[viewerKey, struct{}](maxViewers, nil),
		queries:     lru.New[viewerKey, string](queryBytes, nil),
		radio:       lru.New[netip.Addr, radioReport](maxViewers, nil),
		hasRadio:    &atomic.Bool{},
	}
}

type clientKey struct {
	address            netip.Addr
	userAgent, session uint64 // hashes; session is 0 without CMCD
}

type viewerKey struct {
	clientKey
	audience uint64
}

// A viewer is one playback of one title.
type viewer struct {
	id, address, group string // as logged
	excluded           bool   // by its user agent

	mu                  sync.Mutex
	state               agent.Viewer
	conn                *link.Conn // of its last response, until that has ended
	sentAt              time.Time
	requests            int
	history             *predict.History // nil until it is needed
	firstKbps, lastKbps float64          // as requested
	sightedAt           time.Time        // by the series prefetcher
	substituted         bool             // it has had a virtual hit
	answers             [8]answer        // a ring
	answered            int
}

func (x *exchange) clientKey() clientKey {
	key := clientKey{address: x.viewerAddress(), userAgent: maphash.Bytes(x.viewers.seed, x.userAgent)}
	if x.cmcd.SessionID != "" {
		key.session = maphash.String(x.viewers.seed, x.cmcd.SessionID)
	}
	return key
}

func (x *exchange) noteLoaded(title uint64) {
	const kept = 16
	key := x.clientKey()
	if titles, _ := x.viewers.loaded.Get(key); !slices.Contains(titles, title) {
		x.viewers.loaded.Add(key, append([]uint64{title}, titles[:min(len(titles), kept-1)]...), 1)
	}
	if x.series == nil {
		return
	}
	if t := x.catalog.Title(title); t != nil {
		const entryBytes = 200
		_, query, _ := strings.Cut(x.URL, "?")
		x.viewers.queries.Add(viewerKey{key, t.Audience}, strings.Clone(query), entryBytes+int64(len(query)))
	}
}

// manifestQuery returns the query with which this client fetched a title. The title's own URL may hold another viewer's token.
func (x *exchange) manifestQuery(audience uint64) string {
	key := viewerKey{x.clientKey(), audience}
	query, ok := x.viewers.queries.Get(key)
	if !ok {
		key.session = 0 // as in loadedTitles
		query, _ = x.viewers.queries.Get(key)
	}
	return query
}

func (x *exchange) loadedTitles() []uint64 {
	key := x.clientKey()
	titles, ok := x.viewers.loaded.Get(key)
	if !ok { // a player that the MPD asks for CMCD sends none for the MPD
		key.session = 0
		titles, _ = x.viewers.loaded.Get(key)
	}
	return titles
}

func (x *exchange) findViewer(audience uint64) *viewer {
	key := viewerKey{x.clientKey(), audience}
	return x.viewers.active.GetOrAdd(key, func() *viewer {
		client := key.address.String() + "\n" + string(x.userAgent)
		v := &viewer{id: x.cmcd.SessionID, address: x.loggedAddress(key.address), group: x.groupOf(client)}
		if v.id == "" {
			v.id = hex.EncodeToString(x.digest(client + string(binary.BigEndian.AppendUint64(nil, audience)))[:6])
		}
		v.excluded = x.config.ExcludeAgents != nil && x.config.ExcludeAgents.Match(x.userAgent)
		return v
	})
}

// digest is the same after a restart, and cannot be worked out without the data directory.
func (s *Server) digest(text string) []byte {
	sum := sha256.Sum256([]byte(s.salt + text))
	return sum[:]
}

func (s *Server) loggedAddress(address netip.Addr) string {
	if s.config.PlainAddresses {
		return address.String()
	}
	return hex.EncodeToString(s.digest(address.String())[:6])
}

func (s *Server) groupOf(client string) string {
	switch {
	case s.config.Shadow:
		return decisions.Shadow
	case s.config.Split == 1:
		return ""
	case float64(binary.BigEndian.Uint32(s.digest(client)))/(math.MaxUint32+1) < s.config.Split:
		return decisions.Treated
	}
	return decisions.Control
}

var pathToken = regexp.MustCompile(`(?i)[^/]*(?:(?:token|hmac|sig|signature|hdnts|hdntl|policy|jwt|auth|key|session|sessionid)(?:=|%3D)|eyJ[\w-]{10,}\.)[^/]*`)

// withoutTokens blanks the parts of a path that look like credentials. The query has gone already.
func withoutTokens(path string) string {
	if !strings.ContainsAny(path, "=%") && !strings.Contains(path, "eyJ") {
		return path
	}
	return pathToken.ReplaceAllLiteralString(path, "(token)")
}
