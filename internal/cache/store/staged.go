package store

import (
	"errors"
	"io/fs"
	"math"
	"os"
)

// This file lets a new version of an object wait beside the old one, until all of its title has arrived.

// Staged returns the key under which the next version of an object waits. For such a key, it returns the object's own.
func Staged(key Key) Key {
	for i, b := range []byte("next") {
		key[len(family{})+i] ^= b
	}
	return key
}

// Stage makes Commit store the object under the [Staged] key, and leave the present version as it is.
func (f *Fill) Stage() { f.key = Staged(f.key) }

// Promote puts the staged version of an object, if there is one, in the place of the present version.
// It reports whether it has. The object stays pinned if either version was.
func (s *Store) Promote(key Key) (bool, error) {
	staged := Staged(key)
	stripe := &s.stripes[key[0]]
	stripe.Lock()
	defer stripe.Unlock()
	if !s.Has(staged) || s.detached.Load() {
		return false, nil
	}
	o, _, err := s.openFile(staged)
	if errors.Is(err, errDamaged) || errors.Is(err, fs.ErrNotExist) { // neither version can be used
		s.remove(staged)
		s.remove(key)
		return false, nil
	} else if err != nil {
		return false, err
	}
	o.Close()

	// The checksum covers the key. A crash between these two steps therefore loses the object, but mixes nothing.
	if err := os.Rename(s.path(staged), s.path(key)); err != nil {
		return false, err
	}
	end := trailer(key, o.Version, o.Response)
	err = s.rewriteTrailer(key, o.SizeBytes, end)

	isKept := s.Ledger.IsPinned(staged)
	place := s.Ledger.PlaceOf(staged)
	s.remove(staged)
	delete(stripe.inPlace, key)
	stripe.unsynced.Store(true)
	s.list(key, o.SizeBytes, o.SizeBytes+int64(len(end)), place)
	if isKept {
		s.Ledger.PinRecorded(key, math.MaxInt64)
	}
	return true, err
}
