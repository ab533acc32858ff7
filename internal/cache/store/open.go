package store

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/base/clock"
	"github.com/nearhit/nearhit/internal/base/lru"
)

const (
	// cleanMark exists while no store is open and the ledger agrees with the files.
	cleanMark  = "clean"
	fillSuffix = ".fill"
)

// Open takes up the files in config.Dir and brings the ledger in line with them.
// The caller must hold the folder's lock.
func Open(config Config) (*Store, error) {
	s := &Store{Config: config, objectsDir: filepath.Join(config.Dir, "objects")}
	s.memory = lru.New[Key](config.MemoryBytes, (*Object).Close)
	// nothing is evicted on its word alone
	clean := os.Remove(filepath.Join(s.objectsDir, cleanMark)) == nil && s.Ledger.UsedBytes() <= s.CapacityBytes
	listed := s.Ledger.Sizes()
	for folder := range s.stripes {
		s.stripes[folder].inPlace = map[Key]*Fill{}
		s.index.shards[folder].entries = make(map[Key]entry, len(listed)/len(s.stripes))
		s.index.shards[folder].members = map[family]map[Key]struct{}{}
		if err := s.scan(s.folderPath(folder), listed, clean); err != nil {
			return nil, fmt.Errorf("read the cache: %w", err)
		}
	}
	for key := range listed {
		s.Ledger.Remove(key)
	}
	if config.Pinned != nil {
		s.pin(config.Pinned())
	}
	if keptBytes := s.Ledger.PinnedBytes(); keptBytes > s.CapacityBytes {
		return nil, fmt.Errorf("the pinned titles take %s, which is more than --cache-size; "+
			"start with a larger one, and `nearhit preload --unpin` some first", bytesize.Size(keptBytes))
	}
	return s, s.reserve(0) // the limit may have been lowered
}

func (s *Store) pin(pinned map[Key]bool, areAll bool) {
	for key := range pinned {
		// If it is neither, it has been lost, and what a viewer has fetched since may be anything.
		if s.Ledger.IsPinned(key) || s.isPreloaded(key) {
			s.Ledger.PinRecorded(key, math.MaxInt64)
		}
	}
	if areAll {
		s.Ledger.UnpinUnrecorded(pinned)
	}
}

// scan takes the keys it finds out of listed.
func (s *Store) scan(dir string, listed map[Key]int64, clean bool) error {
	folder, err := os.Open(dir)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer folder.Close()
	names, err := folder.Readdirnames(0)
	for _, name := range names {
		if strings.HasSuffix(name, fillSuffix) {
			_ = os.Remove(dir + "/" + name)
		}
		var key Key
		if len(name) != hex.EncodedLen(len(key)) || name[:2] != dir[len(dir)-2:] {
			continue
		}
		if _, err := hex.Decode(key[:], []byte(name)); err != nil {
			continue
		}
		sizeBytes, known := listed[key]
		if !known || !clean {
			info, err := os.Stat(dir + "/" + name)
			if err != nil {
				continue
			}
			if info.Mode().Perm() == unfinishedMode {
				_ = os.Remove(dir + "/" + name)
				continue
			}
			if !known || diskBytes(info.Size()) != sizeBytes {
				sizeBytes = diskBytes(info.Size())
				s.Ledger.Add(key, sizeBytes, cachepolicy.Place{}, clock.NowSec())
			}
		}
		delete(listed, key)
		s.index.put(key, entry{sizeBytes: sizeBytes})
	}
	return err
}

// Detach leaves the folder to another process. What is open can still be read and written, but no file comes, goes or
// changes its name.
func (s *Store) Detach() {
	s.detached.Store(true)
	for i := range s.stripes {
		stripe := &s.stripes[i]
		stripe.Lock()
		for key := range stripe.inPlace {
			_ = os.Remove(s.path(key)) // else the next Open does
		}
		clear(stripe.inPlace)
		stripe.Unlock()
	}
}

// MarkClean lets the next Open trust the ledger's sizes. Call it last, once the ledger is saved.
func (s *Store) MarkClean() error {
	if err := os.MkdirAll(s.objectsDir, 0o700); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(s.objectsDir, cleanMark), nil, 0o600)
}

func (s *Store) isPreloaded(key Key) bool {
	o, _, err := s.openFile(key)
	if err != nil {
		return false
	}
	o.Close()
	return o.Response.Preloaded
}
