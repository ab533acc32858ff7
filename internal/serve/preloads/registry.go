// Package preloads keeps one durable record of each preloaded title, in a file of its own, and watches whether the
// title is whole. The records, and not the index, are the truth about pins.
package preloads

import (
	"cmp"
	"encoding/hex"
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/base/readmap"
	"github.com/nearhit/nearhit/internal/cache/store"
)

const suffix = ".title"

// A Registry holds the preloaded titles. It is safe for concurrent use.
type Registry struct {
	dir    string
	logger *slog.Logger
	pages  readmap.Map[store.Key, []store.Key] // the titles that have each, the newest last
	opened *lru.Table[store.Key, *Record]

	changing sync.Mutex // is held while a record and its pins change together

	mu       sync.Mutex
	titles   map[store.Key]*Title
	damaged  []string // files
	outdated map[store.Key]bool
	// mayBeMixed says that objects have been replaced, which other titles may share.
	mayBeMixed atomic.Bool
}

// A Title is the state of a record. docs/admin.md describes its JSON.
type Title struct {
	Name      string    `json:"name"`
	Pinned    bool      `json:"pinned"`
	Objects   int       `json:"objects"`
	Missing   int       `json:"missing"`
	SizeBytes int64     `json:"size_bytes"`
	Outdated  bool      `json:"outdated"` // the origin has other bytes now
	Warnings  []string  `json:"warnings,omitempty"`
	ID        string    `json:"id"` // the name of its file
	Key       store.Key `json:"-"`
	LastRead  time.Time `json:"last_read,omitzero"`

	replaced    int // objects that were of another version when their files were last looked at
	url         string
	isReplacing bool
	pages       []store.Key
}

// New returns a registry in a folder. It is empty until it is loaded.
func New(dir string, logger *slog.Logger) *Registry {
	const openedBytes = 8 << 20
	return &Registry{
		dir:      dir,
		logger:   logger,
		pages:    readmap.New[store.Key, []store.Key](),
		opened:   lru.New[store.Key, *Record](openedBytes, nil),
		titles:   map[store.Key]*Title{},
		outdated: map[store.Key]bool{},
	}
}

func (s *Registry) path(key store.Key) string {
	return filepath.Join(s.dir, hex.EncodeToString(key[:])+suffix)
}

// Load reads the records. It returns the keys of the pinned objects, and whether every record could be read.
func (s *Registry) Load() (pinned map[store.Key]bool, areAll bool) {
	pinned = map[store.Key]bool{}
	files, err := os.ReadDir(s.dir)
	isListed := err == nil || errors.Is(err, fs.ErrNotExist) // there is no folder before the first preload
	for _, file := range files {
		if !strings.HasSuffix(file.Name(), suffix) {
			continue
		}
		r := s.readFile(filepath.Join(s.dir, file.Name()))
		if r == nil {
			continue
		}
		s.list(r.Key, r)
		for i := 0; r.Pinned && i < len(r.Objects); i++ {
			pinned[r.Objects[i]] = true
			if r.isReplacing { // it must stay until Recover has put it in place
				pinned[store.Staged(r.Objects[i])] = true
			}
		}
	}
	return pinned, isListed && len(s.Damaged()) == 0
}

func (s *Registry) readFile(path string) (r *Record) {
	data, err := os.ReadFile(path)
	if err == nil {
		r, err = decode(data)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !slices.Contains(s.damaged, path) {
		s.logger.Error("cannot read the record of a preloaded title, which may have been pinned",
			"path", path, "error", err)
		s.damaged = append(s.damaged, path)
	}
	return r
}

// Record returns the record of the title whose manifest has this key, or nil. The caller must not change it.
func (s *Registry) Record(key store.Key) *Record {
	r, ok := s.opened.Get(key)
	if ok {
		return r
	}
	s.changing.Lock()
	defer s.changing.Unlock()
	r = s.readFile(s.path(key))
	if r != nil {
		weightBytes := len(key) * len(r.Objects)
		for i := range r.Pages {
			weightBytes += 1<<10 + len(r.Pages[i].Text)
		}
		s.opened.Add(key, r, int64(weightBytes))
	}
	return r
}

// Page returns the preloaded page with this key, or nil. The caller must not change it.
func (s *Registry) Page(key store.Key) *Page {
	if titles, ok := s.pages.Load(key); ok {
		return s.Record(titles[len(titles)-1]).Page(key)
	}
	return nil
}

// Page returns nil if the record, which may be nil, has none with that key.
func (r *Record) Page(key store.Key) *Page {
	for i := 0; r != nil && i < len(r.Pages); i++ {
		if r.Pages[i].Key == key {
			return &r.Pages[i]
		}
	}
	return nil
}

// list notes a record, or with nil that it is gone.
func (s *Registry) list(key store.Key, r *Record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.opened.Remove(key)
	for _, page := range cmp.Or(s.titles[key], &Title{}).pages {
		titles, _ := s.pages.Load(page)
		titles = slices.DeleteFunc(slices.Clone(titles), func(other store.Key) bool { return other == key })
		if len(titles) > 0 {
			s.pages.Store(page, titles)
		} else {
			s.pages.Delete(page)
		}
	}
	delete(s.titles, key)
	if r == nil {
		return
	}
	t := &Title{
		Name:        r.Name,
		Pinned:      r.Pinned,
		Objects:     len(r.Objects),
		SizeBytes:   r.SizeBytes,
		Warnings:    r.Warnings,
		ID:          hex.EncodeToString(key[:]),
		Key:         key,
		url:         r.URL,
		isReplacing: r.isReplacing,
	}
	if r.ReadUnix != 0 {
		t.LastRead = time.Unix(r.ReadUnix, 0)
	}
	for i := range r.Pages {
		page := r.Pages[i].Key
		titles, _ := s.pages.Load(page)
		s.pages.Store(page, append(slices.Clip(titles), key))
		t.pages = append(t.pages, page)
	}
	s.titles[key] = t
}

// Put saves a record in place of any other of its title, whose further pins it releases. The caller has pinned the
// objects.
func (s *Registry) Put(objects *store.Store, r *Record) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	return s.put(objects, r)
}

// Replace is Put for a record whose staged objects are to take the place of the present ones.
// Once the record is saved, [Registry.Recover] finishes what a crash interrupts.
func (s *Registry) Replace(objects *store.Store, r *Record) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	r.isReplacing = true
	if err := s.put(objects, r); err != nil {
		return err
	}
	return s.promote(objects, r)
}

func (s *Registry) put(objects *store.Store, r *Record) error {
	before := s.readFile(s.path(r.Key))
	if err := atomicfile.WritePrivate(s.path(r.Key), r.encode()); err != nil {
		return err
	}
	s.list(r.Key, r)
	if before != nil && before.Pinned {
		s.release(objects, before.Objects)
	}
	return nil
}

func (s *Registry) promote(objects *store.Store, r *Record) error {
	defer s.mayBeMixed.Store(true)
	for _, key := range r.Objects {
		isPromoted, err := objects.Promote(key)
		if isPromoted && err == nil && r.Pinned {
			objects.Ledger.PinRecorded(key, math.MaxInt64)
			err = objects.Sync(key)
		}
		if err != nil {
			return err
		}
	}
	if err := objects.SyncFolders(); err != nil {
		return err
	}
	r.isReplacing = false
	return s.put(objects, r)
}

// Recover finishes the replacements that were under way when the edge last stopped.
func (s *Registry) Recover(objects *store.Store) {
	s.changing.Lock()
	defer s.changing.Unlock()
	for _, t := range s.Titles() {
		if !t.isReplacing {
			continue
		}
		r := s.readFile(s.path(t.Key))
		if r == nil {
			continue
		}
		if err := s.promote(objects, r); err != nil {
			s.logger.Error("cannot finish replacing a preloaded title", "title", t.Name, "error", err)
		}
	}
}

// Release unpins those of the objects that no pinned title needs.
func (s *Registry) Release(objects *store.Store, keys []store.Key) {
	s.changing.Lock()
	defer s.changing.Unlock()
	s.release(objects, keys)
}

// release returns those that it has unpinned.
func (s *Registry) release(objects *store.Store, keys []store.Key) map[store.Key]bool {
	free := map[store.Key]bool{}
	for _, key := range keys {
		free[key] = true
	}
	for _, t := range s.Titles() {
		if !t.Pinned || len(free) == 0 {
			continue
		}
		for _, key := range cmp.Or(s.readFile(s.path(t.Key)), &Record{}).Objects {
			delete(free, key)
		}
	}
	for key := range free {
		objects.Ledger.Unpin(key)
	}
	return free
}

// remove returns the objects that no pinned title needs any longer.
func (s *Registry) remove(objects *store.Store, matches func(*Title) bool) (free []store.Key, err error) {
	s.changing.Lock()
	defer s.changing.Unlock()
	for _, t := range s.Titles() {
		if matches(&t) {
			free = append(free, cmp.Or(s.readFile(s.path(t.Key)), &Record{}).Objects...)
			err = errors.Join(err, os.Remove(s.path(t.Key)), atomicfile.SyncFolder(s.dir))
			s.list(t.Key, nil)
		}
	}
	return slices.Collect(maps.Keys(s.release(objects, free))), err
}

// Forget removes the records whose manifest's URL matches, and their pins.
func (s *Registry) Forget(objects *store.Store, matches func(url string) bool) error {
	_, err := s.remove(objects, func(t *Title) bool { return matches(t.url) })
	return err
}

// Purge removes the titles that match and their objects, and returns the number of those.
func (s *Registry) Purge(objects *store.Store, matches func(*Title) bool) (count int, err error) {
	free, err := s.remove(objects, matches)
	for _, key := range free {
		if objects.Has(store.Staged(key)) {
			objects.Remove(store.Staged(key))
		}
		if objects.Has(key) {
			objects.Remove(key)
			count++
		}
	}
	return count, err
}

// Titles returns all by name, as they were when last checked.
func (s *Registry) Titles() []Title {
	s.mu.Lock()
	defer s.mu.Unlock()
	titles := make([]Title, 0, len(s.titles))
	for _, t := range s.titles {
		titles = append(titles, *t)
	}
	slices.SortFunc(titles, func(a, b Title) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.url, b.url))
	})
	return titles
}
