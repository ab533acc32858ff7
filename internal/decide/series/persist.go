package series

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/internal/base/boltfile"
)

// The buckets' names carry their format version.
var stateBucket, visitsBucket, stateKey = []byte("series.v1"), []byte("visits.v1"), []byte("state")

// maxVisits bounds the stored history.
const maxVisits = 100_000

// Load returns the tracker that is saved in db. It goes on with what it has
// learned, unless start is another model than the one that it started from.
func Load(db *bolt.DB, catalogue Catalogue, limitMbps float64, start *Learner) (*Tracker, error) {
	t := &Tracker{
		catalogue: catalogue,
		limitMbps: limitMbps,
		state:     state{Followed: map[string]*followed{}, Kept: map[string]*kept{}},
	}
	err := boltfile.View(db, func(tx *bolt.Tx) error {
		if bucket := tx.Bucket(stateBucket); bucket != nil {
			saved := (state{Followed: map[string]*followed{}, Kept: map[string]*kept{}})
			if json.Unmarshal(bucket.Get(stateKey), &saved) == nil { // else it begins anew
				t.state = saved
			}
		}
		return nil
	})
	if t.state.Learner == nil || t.state.Seed != start.Weights {
		t.state.Learner, t.state.Seed = start, start.Weights
	}
	return t, err
}

// Flush saves the tracker if it has changed, or if always is set. Only one may run at a time.
func (t *Tracker) Flush(db *bolt.DB, always bool) error {
	t.mu.Lock()
	if !t.dirty && !always {
		t.mu.Unlock()
		return nil
	}
	text, err := json.Marshal(t.state)
	visits := t.unsaved
	t.unsaved, t.dirty = nil, false
	t.mu.Unlock()
	if err == nil {
		err = db.Update(func(tx *bolt.Tx) error { return save(tx, text, visits) })
	}
	if err != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.unsaved, t.dirty = append(visits, t.unsaved...), true
		return fmt.Errorf("save the series history: %w", err)
	}
	return nil
}

func save(tx *bolt.Tx, stateText []byte, visits []Visit) error {
	states, stateErr := tx.CreateBucketIfNotExists(stateBucket)
	history, err := tx.CreateBucketIfNotExists(visitsBucket)
	if err = errors.Join(err, stateErr); err != nil {
		return err
	}
	for _, v := range visits {
		n, sequenceErr := history.NextSequence()
		text, jsonErr := json.Marshal(v)
		err = errors.Join(err, sequenceErr, jsonErr, history.Put(binary.BigEndian.AppendUint64(nil, n), text),
			history.Delete(binary.BigEndian.AppendUint64(nil, n-maxVisits)))
	}
	return errors.Join(err, states.Put(stateKey, stateText))
}

// ReadVisits returns the history that is saved in db, oldest first.
func ReadVisits(db *bolt.DB) (visits []Visit, err error) {
	err = db.View(func(tx *bolt.Tx) error {
		history := tx.Bucket(visitsBucket)
		if history == nil {
			return nil
		}
		return history.ForEach(func(_, text []byte) error {
			visits = append(visits, Visit{})
			return json.Unmarshal(text, &visits[len(visits)-1])
		})
	})
	return visits, err
}
