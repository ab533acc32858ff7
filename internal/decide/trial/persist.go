package trial

import (
	"encoding/json"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/internal/base/boltfile"
)

// The bucket's name carries its format version.
var bucketName, pairsKey = []byte("trial.v1"), []byte("pairs")

type savedPairs struct {
	Subject string           `json:"subject"`
	Pairs   map[int64][2]sum `json:"pairs"`
}

// Load takes up the saved pairs, if they are of the same subject. That names the policy, and the length of a period.
func (p *Periods) Load(db *bolt.DB, subject string) error {
	return boltfile.View(db, func(tx *bolt.Tx) error {
		var saved savedPairs
		bucket := tx.Bucket(bucketName)
		isSound := bucket != nil && json.Unmarshal(bucket.Get(pairsKey), &saved) == nil
		if isSound && saved.Subject == subject {
			p.mu.Lock()
			defer p.mu.Unlock()
			p.pairs = saved.Pairs
		}
		return nil
	})
}

// Flush saves the pairs, if they have changed.
func (p *Periods) Flush(db *bolt.DB, subject string) error {
	text, err := p.takeChanges(subject)
	if text == nil {
		return err
	}
	return db.Update(func(tx *bolt.Tx) error {
		bucket, err := tx.CreateBucketIfNotExists(bucketName)
		if err != nil {
			return err
		}
		return bucket.Put(pairsKey, text)
	})
}

func (p *Periods) takeChanges(subject string) ([]byte, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.hasChanged {
		return nil, nil
	}
	p.hasChanged = false
	return json.Marshal(savedPairs{subject, p.pairs})
}
