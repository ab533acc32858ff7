package catalog

import (
	"crypto/sha256"
	"fmt"
	"hash/crc32"
	"maps"
	"strings"

	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/media/manifest"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/internal/base/boltfile"
	"github.com/nearhit/nearhit/internal/base/wire"
)

// The bucket's name carries its format version.
var bucketName = []byte("manifests.v1")

// A record is a manifest as it was last seen. It is kept only to rebuild the index, and is never served.
type record struct {
	URL, Body   string
	Fingerprint Fingerprint // 0 for a skeleton
}

// code reports whether the record matches its checksum.
func (r *record) code(c *wire.Codec) bool {
	c.String(&r.URL, &r.Body)
	wire.Int(c, &r.Fingerprint)
	want := crc32.ChecksumIEEE([]byte(r.URL + r.Body))
	got := want
	wire.Int(c, &got)
	return got == want && !c.Failed
}

// Titles sort first, for a playlist is only taken in once a title names it.
func titleRecord(t *Title) string     { return fmt.Sprintf("1%016x", t.ID) }
func playlistRecord(s *stream) string { return fmt.Sprintf("2%.16x", sha256.Sum256([]byte(s.name))) }

// recordOf returns what may be saved of a manifest, or nil.
func recordOf(m Manifest, key string, text []byte) *record {
	path, _, hasQuery := strings.Cut(key, "?")
	switch {
	case m.restored, secret.Blank(path) != path: // nothing would match a title whose path has been blanked
		return nil
	case m.Personal, hasQuery:
		return &record{URL: path, Body: string(manifest.Skeleton(text))}
	}
	return &record{URL: key, Body: string(text), Fingerprint: m.Fingerprint}
}

func (c *Catalog) markUnsaved(key string, r *record) {
	if r != nil {
		c.unsaved[key] = r
	}
}

// Load takes in the manifests saved in db.
func (c *Catalog) Load(db *bolt.DB) error {
	return db.View(func(tx *bolt.Tx) error {
		bucket := tx.Bucket(bucketName)
		if bucket == nil {
			return nil
		}
		loaded := map[string]bool{}
		err := bucket.ForEach(func(key, value []byte) error {
			var r record
			if codec := wire.Reader(value); r.code(&codec) {
				_, _ = c.Learn(Manifest{URL: r.URL, Fingerprint: r.Fingerprint, Body: func() []byte { return []byte(r.Body) }, Personal: r.Fingerprint == 0, restored: true})
			}
			loaded[string(key)] = true
			return nil
		})
		// With other settings, a manifest can have another key now, or no origin.
		for _, t := range c.titles {
			delete(loaded, titleRecord(t))
		}
		for _, s := range c.playlists {
			delete(loaded, playlistRecord(s))
		}
		for key := range loaded {
			c.unsaved[key] = nil
		}
		return err
	})
}

// Flush saves what has changed. After an error the changes remain to be saved. Only one Flush may run at a time.
func (c *Catalog) Flush(db *bolt.DB) error {
	c.mu.Lock()
	changes := c.unsaved
	c.unsaved = map[string]*record{}
	c.mu.Unlock()
	if len(changes) == 0 {
		return nil
	}
	err := boltfile.Guard(func() error { return save(db, changes) })
	if err != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		maps.Copy(changes, c.unsaved) // what has changed since then wins
		c.unsaved = changes
	}
	return err
}

func save(db *bolt.DB, changes map[string]*record) error {
	return db.Update(func(tx *bolt.Tx) error {
		bucket, err := tx.CreateBucketIfNotExists(bucketName)
		for key, r := range changes {
			switch {
			case err != nil:
			case r == nil:
				err = bucket.Delete([]byte(key))
			default:
				var codec wire.Codec
				r.code(&codec)
				err = bucket.Put([]byte(key), codec.Data)
			}
		}
		return err
	})
}
