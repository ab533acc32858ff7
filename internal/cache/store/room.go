package store

import (
	"errors"

	"github.com/nearhit/nearhit/internal/base/clock"
)

// ErrNoRoom is returned when fills in progress take up all of the cache that is not pinned.
var ErrNoRoom = errors.New("no room in the cache")

// reserve evicts until sizeBytes more fit. Deleting a file can wait for the disk, so callers delete
// their victims side by side. Each then waits for those chosen before, whose room it may have been given.
func (s *Store) reserve(sizeBytes int64) error {
	s.roomMu.Lock()
	if sizeBytes > 0 && s.reservedBytes+sizeBytes > s.CapacityBytes-s.Ledger.PinnedBytes() {
		s.roomMu.Unlock()
		return ErrNoRoom
	}
	s.reservedBytes += sizeBytes
	victims, earlier := s.takeVictims(), s.cleared
	if len(victims) > 0 {
		s.cleared = make(chan struct{})
		defer close(s.cleared)
	}
	s.roomMu.Unlock()
	for _, key := range victims {
		s.evict(key)
	}
	if earlier != nil {
		<-earlier
	}
	return nil
}

// takeVictims strikes objects from the ledger until what is reserved fits. It needs roomMu.
func (s *Store) takeVictims() (victims []Key) {
	for s.Ledger.UsedBytes()+s.reservedBytes > s.CapacityBytes {
		if key, ok := s.Ledger.Victim(clock.NowSec()); ok {
			s.Ledger.Remove(key)
			victims = append(victims, key)
		}
	}
	return victims
}

func (s *Store) giveBack(sizeBytes int64) {
	s.roomMu.Lock()
	defer s.roomMu.Unlock()
	s.reservedBytes -= sizeBytes
}

func (s *Store) evict(key Key) {
	s.Remove(key)
	s.evictions.Add(1)
}
