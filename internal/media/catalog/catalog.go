// Package catalog knows the titles whose manifests have passed through the edge:
// which segment a URL is, and which other renditions can stand in for it.
package catalog

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/base/task"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/media/token"
)

// The limits of what is held in memory. Past them, the titles unused for longest leave it; see unloaded.go.
const (
	maxTitles      = 20_000
	maxWeightBytes = 128 << 20
	// maxVersions bounds the different manifests that are remembered for one URL.
	maxVersions  = 4
	maxPreambles = 50_000
)

// Config sets up a Catalog.
type Config struct {
	// Key turns a URL into its cache key, and Name into what is shown.
	Key, Name   func(url string) string
	Tasks       *task.Group  // runs its fetches
	TrustAES128 bool         // as in manifest.Source
	Tokens      *token.Rules // may be nil
	// Read, if set, runs a function on the database that Flush is given.
	Read func(func(*bolt.DB) error) error
}

// A Catalog is safe for concurrent use.
type Catalog struct {
	Config

	mu              *xsync.RBMutex // readers on different cores do not meet
	titles          map[uint64]*Title
	versions        map[string][]*Title  // by manifest URL, oldest first
	byStem          map[string][]*stream // templates
	byFamily        map[uint64][]*stream // listed segments
	playlists       map[string]*stream
	weightBytes     int64
	unsaved, saving map[string]*record       // nil to delete
	entries         map[uint64]*indexEntry   // by title
	unloaded        map[uint64][]*indexEntry // by prefix
	loading         sync.Mutex

	preambles *lru.Table[string, *preamble]
	blamed    *lru.Table[string, *facts] // by the segment that has ruled a rendition out
	purges    atomic.Uint64
	initSpans *lru.Table[string, string]  // the init segment within a file
	inits     *lru.Table[string, *stream] // by the cache key of their first init segment
	hashed    hashedFolders
}

// A Title is one manifest's content. Its fields do not change; a refresh makes a new Title.
type Title struct {
	ID       uint64 // of its renditions and their URLs
	Audience uint64 // shared by manifests for the same programme, whatever their tokens
	URL      string
	Name     string
	Live     bool // of DASH; an HLS playlist says so itself
	Restored bool // from disk, and not requested since
	// Personal says that the manifest was made for one viewer, or for those who have its token.
	Personal bool
	Sets     []*Set

	listsSegments bool // as an MPD does, and a master playlist does not
	identities    []uint64
	audioKbps     float64
	epoch         time.Time // of live DASH
	body          Fingerprint
	variables     map[string]string
	learnedNS     int64
	weightBytes   int64
	usedSec       atomic.Int64
	pair          atomic.Pointer[pair]
	// revision changes when one of its playlists does, which outdates the verdicts on its renditions.
	revision atomic.Uint64
}

// A Set is the renditions that a player switches between, in rising bitrate.
type Set struct {
	Name       string
	Title      *Title
	Renditions []*Rendition

	ladders map[string][]*Rendition // the video, by the names in Rendition.Ladders
}

// A Rendition is one rung of a set.
type Rendition struct {
	manifest.Rendition
	Set  *Set
	Rung int

	identity uint64
	position int // among all of its title's renditions, in the order of the manifest
	stream   *stream
	verdict  atomic.Pointer[verdict]
}

// A stream is a list of segments. A media playlist can belong to several titles.
type stream struct {
	name      string
	members   []*Rendition
	segments  manifest.Segments // nil until an HLS playlist has been read
	playlist  *manifest.Playlist
	live      bool
	personal  bool // its playlist has been so
	restarted bool // its next playlist is of another broadcast
	body      Fingerprint
	facts     *facts
}

// A Fingerprint tells one body of a manifest from another.
type Fingerprint uint64

// New returns an empty catalog.
func New(config Config) *Catalog {
	return &Catalog{
		Config: config, mu: xsync.NewRBMutex(),
		titles: map[uint64]*Title{}, versions: map[string][]*Title{}, byStem: map[string][]*stream{},
		byFamily:  map[uint64][]*stream{},
		playlists: map[string]*stream{}, unsaved: map[string]*record{}, entries: map[uint64]*indexEntry{},
		unloaded:  map[uint64][]*indexEntry{},
		preambles: lru.New[string](maxPreambles, func(p *preamble) { p.outdated.Store(true) }),
		initSpans: lru.New[string, string](maxPreambles, nil), blamed: lru.New[string, *facts](maxPreambles, nil),
		inits:  lru.New[string, *stream](maxPreambles, nil),
		hashed: hashedFolders{folders: lru.New[string, struct{}](maxTitles, nil)},
	}
}

// manifestKey leaves out what low-latency players add to each reload.
func (c *Catalog) manifestKey(url string) string {
	return manifest.WithoutParameters(c.Key(url), func(name string) bool { return strings.HasPrefix(name, "_HLS_") })
}

// playlist also finds a playlist to whose URL the player added a query. It needs the lock.
func (c *Catalog) playlist(key string) *stream {
	path, _, _ := strings.Cut(key, "?")
	return cmp.Or(c.playlists[key], c.playlists[path])
}

// A Manifest is one that is being served.
type Manifest struct {
	URL         string
	Fingerprint Fingerprint
	Body        func() []byte // is called only if the manifest is new
	// Personal says that it was made for one viewer, or holds credentials. Only its skeleton is saved then.
	Personal bool

	restored bool // from disk
}

// Learn takes in a manifest. It returns the title's ID, or 0 for a media playlist.
// All that takes long is done without the lock, so that a huge manifest holds up no request.
func (c *Catalog) Learn(m Manifest) (uint64, error) {
	key := c.manifestKey(m.URL)
	source := manifest.Source{URL: m.URL, Canonical: c.Key, TrustAES128: c.TrustAES128}
	signed := c.Tokens.Shared(m.URL) != m.URL
	if c.Tokens != nil { // the catalog keeps no viewer's token
		source.Shared = func(url string) string {
			shared := c.Tokens.Shared(url)
			signed = signed || shared != url
			return shared
		}
	}
	reading := c.mu.RLock()
	i := slices.IndexFunc(c.versions[key], func(t *Title) bool { return t.body == m.Fingerprint })
	if i >= 0 {
		defer c.mu.RUnlock(reading)
		c.versions[key][i].touch(time.Now())
		return c.versions[key][i].ID, nil
	}
	s := c.playlist(key)
	var previous *manifest.Playlist
	if s != nil {
		source.Imports = s.members[len(s.members)-1].Set.Title.variables
		if s.segments != nil && s.body == m.Fingerprint && !s.restarted {
			c.mu.RUnlock(reading)
			return 0, nil
		}
		if !s.restarted {
			previous = s.playlist
		}
	}
	c.mu.RUnlock(reading)

	text := m.Body()
	if s == nil && bytes.Contains(text, []byte("\n#EXTINF:")) && !bytes.Contains(text, []byte("\n#EXT-X-STREAM-INF:")) {
		return 0, nil // no title names this playlist
	}
	doc, err := parseAfter(previous, text, source)
	if err != nil {
		return 0, err
	}
	var saved *record
	personal := m.Personal || strings.Contains(key, "?") || secret.Blank(key) != key
	switch {
	case signed || (!doc.IsShortened && c.Tokens.InText(text)):
		personal = doc.Playlist == nil
	case !doc.IsShortened: // writing megabytes after each reload would cost more than a restart loses
		saved = recordOf(m, key, text)
	}
	if doc.Playlist != nil {
		if doc.Live {
			doc.Playlist = doc.Playlist.Following(previous)
		}
		c.takePlaylist(key, doc, m.Fingerprint, saved, personal)
		return 0, nil
	}
	t := c.newTitle(key, doc)
	t.body = m.Fingerprint
	t.Restored = m.restored
	t.Personal = personal
	c.mu.Lock()
	defer c.mu.Unlock()
	c.add(t)
	c.markUnsaved(titleRecord(t.ID), saved)
	if !m.restored {
		c.updateEntry(t)
	}
	c.trim()
	return t.ID, nil
}

// parseAfter reads only the end of a long live playlist, if that goes on from previous, which may be nil.
func parseAfter(previous *manifest.Playlist, text []byte, source manifest.Source) (*manifest.Document, error) {
	source.NewestOnly = previous != nil
	doc, err := manifest.Parse(text, source)
	if err == nil && doc.IsShortened && !doc.Playlist.Extends(previous) {
		return parseAfter(nil, text, source)
	}
	return doc, err
}

func (c *Catalog) takePlaylist(
	key string, doc *manifest.Document, fingerprint Fingerprint, saved *record, personal bool,
) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := c.playlist(key); s != nil {
		s.personal = s.personal || personal
		c.setPlaylist(s, doc, fingerprint)
		c.markUnsaved(playlistRecord(s.name), saved)
		for i := 0; saved != nil && !doc.Live && i < len(s.members); i++ {
			c.updateEntry(s.members[i].Set.Title)
		}
		c.trim()
	}
}

// Restarted forgets what was seen of the segments of a manifest's title, because they may be of another broadcast now.
// It returns URLs of all the title's renditions, whose own playlists may not have shown that yet.
func (c *Catalog) Restarted(manifestURL string) (urls []string) {
	key := c.manifestKey(manifestURL)
	c.mu.Lock()
	defer c.mu.Unlock()
	titles := slices.Clone(c.versions[key])
	if s := c.playlist(key); s != nil {
		for _, r := range s.members {
			titles = append(titles, r.Set.Title)
		}
	}
	for _, t := range titles {
		for r := range t.renditions() {
			s := r.stream
			s.facts.forget()
			s.restarted = s.playlist != nil
			if s.segments == nil {
				continue
			}
			if first, ok := s.segments.First(); ok {
				urls = append(urls, first.URL, cmp.Or(first.InitURL, first.URL))
				c.Changed(c.Key(first.InitURL))
			}
		}
	}
	return urls
}

func (t *Title) touch(now time.Time) {
	if sec := now.Unix(); t.usedSec.Load() != sec {
		t.usedSec.Store(sec)
	}
}

func hash(text string) uint64 {
	sum := sha256.Sum256([]byte(text))
	return max(1, binary.BigEndian.Uint64(sum[:]))
}

func (c *Catalog) newTitle(key string, doc *manifest.Document) *Title {
	const renditionBytes = 1 << 10
	now := time.Now()
	t := &Title{
		URL:       key,
		Name:      c.Name(key),
		Live:      doc.Live,
		epoch:     doc.Epoch,
		variables: doc.Variables,
		learnedNS: now.UnixNano(),
	}
	t.touch(now)
	var identity strings.Builder
	programme, positions := "", 0
	for _, described := range doc.Sets {
		set := &Set{Name: described.Name, Title: t}
		for _, rendition := range described.Renditions {
			set.Renditions = append(set.Renditions, &Rendition{Rendition: rendition, Set: set, position: positions})
			positions++
		}
		slices.SortStableFunc(set.Renditions, func(a, b *Rendition) int { return cmp.Compare(a.Kbps, b.Kbps) })
		for rung, r := range set.Renditions {
			if r.Video && r.Never == "" && peerTubePath.MatchString(key) {
				r.Never = neverHashed
			}
			t.listsSegments = t.listsSegments || r.Segments != nil
			s := &stream{segments: r.Segments, live: doc.Live, facts: &facts{}}
			switch segments := r.Segments.(type) {
			case *manifest.Template:
				s.name = segments.String()
				t.weightBytes += segments.WeightBytes()
			case *manifest.List:
				s.name = segments.Nth(0).URL
				if doc.Live {
					s.name = r.ID
				}
			default:
				s.name = r.ID
				if r.PlaylistURL != "" {
					s.name = c.manifestKey(r.PlaylistURL)
				}
			}
			r.Rung = rung
			r.stream = s
			t.weightBytes += renditionBytes + int64(len(s.name))
			fmt.Fprintln(&identity, set.Name, s.name, r.Kbps, r.Never, r.Class)
			if path, _, _ := strings.Cut(s.name, "?"); programme == "" && r.Video && !doc.Live {
				programme = path
			}
		}
		set.sortIntoLadders()
		t.Sets = append(t.Sets, set)
	}
	t.summarise()
	t.ID, t.Audience = hash(t.Name+"\n"+identity.String()), hash(t.Name+"\n"+programme)
	return t
}

// summarise notes the lowest bitrate of the title's audio, and what tells its video renditions from others.
func (t *Title) summarise() {
	for r := range t.renditions() {
		const leastAudioKbps = 16 // subtitles have less
		if r.IsCompanion() && r.PlaylistURL == "" && r.Kbps >= leastAudioKbps {
			t.audioKbps = min(cmp.Or(t.audioKbps, r.Kbps), r.Kbps)
		}
		if r.Video {
			r.identity = hash(fmt.Sprint(r.Kbps, r.Height, r.Codecs))
			t.identities = append(t.identities, r.identity)
		}
	}
	slices.Sort(t.identities)
	t.identities = slices.Compact(t.identities)
}

// Titles returns all titles, the most recently used first.
func (c *Catalog) Titles() []*Title {
	type use struct {
		title *Title
		sec   int64 // which may change while they are sorted
	}
	reading := c.mu.RLock()
	uses := make([]use, 0, len(c.titles))
	for _, t := range c.titles {
		uses = append(uses, use{t, t.usedSec.Load()})
	}
	c.mu.RUnlock(reading)
	slices.SortFunc(uses, func(a, b use) int {
		if a.sec != b.sec {
			return cmp.Compare(b.sec, a.sec)
		}
		return cmp.Compare(a.title.Name, b.title.Name)
	})
	titles := make([]*Title, len(uses))
	for i := range uses {
		titles[i] = uses[i].title
	}
	return titles
}
