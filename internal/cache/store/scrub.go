package store

import (
	"context"
	"errors"
	"io/fs"
	"time"
)

// Verify reads an object back from its file, and drops it if that is damaged or gone.
// It returns the zero Version, and false, if there is no sound object.
func (s *Store) Verify(key Key) (Version, bool) { return s.inspect(key, (*Object).isSound) }

// VersionOnDisk is Verify without reading the body.
func (s *Store) VersionOnDisk(key Key) (Version, bool) {
	return s.inspect(key, func(*Object) bool { return true })
}

func (s *Store) inspect(key Key, isSound func(*Object) bool) (Version, bool) {
	s.stripes[key[0]].Lock()
	e, stored := s.index.get(key)
	o, _, err := s.openFile(key)
	s.stripes[key[0]].Unlock()
	if err == nil {
		defer o.Close()
		if isSound(o) {
			return o.Version, stored
		}
		err = errDamaged
	}
	if stored && (errors.Is(err, errDamaged) || errors.Is(err, fs.ErrNotExist)) {
		s.damaged.Add(1)
		s.Logger.Warn("dropping a cached file", "path", s.path(key), "error", err)
		s.ifCurrent(key, e.generation, func(entry) { s.remove(key) })
	}
	return Version{}, false
}

// Scrub verifies all objects again and again, slowly, until ctx ends. A terabyte takes about four days.
func (s *Store) Scrub(ctx context.Context) {
	const bytesPerSec, seekBytes, firstRest, longestRest = 4e6, 100e3, 3 * time.Second, time.Hour
	rests := func(d time.Duration) bool {
		select {
		case <-ctx.Done():
		case <-time.After(d):
		}
		return ctx.Err() == nil
	}
	for rest := firstRest; rests(rest); rest = min(2*rest, longestRest) {
		for key := range s.Keys() {
			version, _ := s.Verify(key)
			if !rests(time.Duration(float64(version.SizeBytes+seekBytes) / bytesPerSec * float64(time.Second))) {
				return
			}
		}
	}
}
