package store

import (
	"context"
	"errors"
	"io/fs"
	"time"
)

// Verify reads an object back from its file, and drops it if that is damaged. It returns the bytes read.
func (s *Store) Verify(key Key) (sizeBytes int64) {
	s.stripes[key[0]].Lock()
	e, stored := s.index.get(key)
	o, _, err := s.openFile(key)
	s.stripes[key[0]].Unlock()
	if err == nil {
		if sizeBytes = o.SizeBytes; !o.isSound() {
			err = errDamaged
		}
		o.Close()
	}
	if stored && (errors.Is(err, errDamaged) || errors.Is(err, fs.ErrNotExist)) {
		s.damaged.Add(1)
		s.Logger.Warn("dropping a cached file", "path", s.path(key), "error", err)
		s.ifCurrent(key, e.generation, func(entry) { s.remove(key) })
	}
	return sizeBytes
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
			if !rests(time.Duration(float64(s.Verify(key)+seekBytes) / bytesPerSec * float64(time.Second))) {
				return
			}
		}
	}
}
