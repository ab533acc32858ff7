package preloads

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/nearhit/nearhit/internal/cache/store"
)

// Watch checks the titles now and then, until ctx ends. It takes at most a fiftieth of a core.
func (s *Registry) Watch(ctx context.Context, objects *store.Store) {
	const leastRest, restTimes = 2 * time.Second, 50
	for ctx.Err() == nil {
		startedAt := time.Now()
		s.checkAll(ctx, objects, s.mayBeMixed.Swap(false))
		select {
		case <-ctx.Done():
		case <-time.After(max(leastRest, restTimes*time.Since(startedAt))):
		}
	}
}

// NoteOutdated is told of a pinned object whose bytes the origin no longer has.
func (s *Registry) NoteOutdated(key store.Key) {
	const most = 1000
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.outdated) < most {
		s.outdated[key] = true
	}
}

// Check looks at each title's files, and counts those that are gone or of another version.
func (s *Registry) Check(ctx context.Context, objects *store.Store) { s.checkAll(ctx, objects, true) }

// checkAll goes by the index alone, unless opensFiles is set.
func (s *Registry) checkAll(ctx context.Context, objects *store.Store, opensFiles bool) {
	s.mu.Lock()
	outdated := s.outdated
	s.outdated = map[store.Key]bool{}
	s.mu.Unlock()
	for _, t := range s.Titles() {
		if ctx.Err() == nil {
			s.check(objects, t.Key, outdated, opensFiles)
		}
	}
}

func (s *Registry) check(objects *store.Store, key store.Key, outdated map[store.Key]bool, opensFiles bool) {
	s.changing.Lock()
	defer s.changing.Unlock()
	r := s.readFile(s.path(key))
	replaced := 0
	if opensFiles {
		replaced = r.countReplaced(objects)
	}
	missing := r.Missing(objects)
	s.mu.Lock()
	defer s.mu.Unlock()
	switch t := s.titles[key]; {
	case t == nil:
	case r == nil:
		t.Missing = t.Objects
	default:
		if opensFiles {
			t.replaced = replaced
		}
		missing = min(t.Objects, missing+t.replaced)
		if t.Pinned && missing > t.Missing {
			s.logger.Error("a pinned title is not whole; `nearhit preload --verify` mends it",
				"title", t.Name, "missing_objects", missing)
		}
		t.Missing = missing
		t.Outdated = t.Outdated ||
			slices.ContainsFunc(r.Objects, func(object store.Key) bool { return outdated[object] })
	}
}

// Damaged returns the files that cannot be read, and have been neither replaced nor deleted.
func (s *Registry) Damaged() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.damaged = slices.DeleteFunc(s.damaged, func(path string) bool {
		data, err := os.ReadFile(path)
		if err == nil {
			_, err = decode(data)
		}
		return err == nil || errors.Is(err, fs.ErrNotExist)
	})
	return slices.Clone(s.damaged)
}

// Missing counts the objects that are not stored, or have lost their pin. r may be nil.
func (r *Record) Missing(objects *store.Store) (count int) {
	for i := 0; r != nil && i < len(r.Objects); i++ {
		if !objects.Has(r.Objects[i]) || (r.Pinned && !objects.Ledger.IsPinned(r.Objects[i])) {
			count++
		}
	}
	return count
}

// countReplaced counts the objects that [Record.Missing] takes to be there, but that are of another version.
// The store drops those whose files are gone. r may be nil.
func (r *Record) countReplaced(objects *store.Store) (count int) {
	for i := 0; r != nil && i < len(r.Objects); i++ {
		version, isStored := objects.VersionOnDisk(r.Objects[i])
		if isStored && r.Differs(i, version) && (!r.Pinned || objects.Ledger.IsPinned(r.Objects[i])) {
			count++
		}
	}
	return count
}
