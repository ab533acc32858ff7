package catalog

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"fmt"
	"hash/crc32"
	"io"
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
	indexEntry  []byte      // if set, it is saved in place of the rest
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

// Index entries sort first, and then titles, because a playlist is only taken in once a title names it.
func entryRecord(titleID uint64) string { return fmt.Sprintf("0%016x", titleID) }
func titleRecord(titleID uint64) string { return fmt.Sprintf("1%016x", titleID) }
func playlistRecord(name string) string { return fmt.Sprintf("2%.16x", sha256.Sum256([]byte(name))) }

func (r *record) encode(packer *gzip.Writer) []byte {
	if r.indexEntry != nil {
		return r.indexEntry
	}
	var body bytes.Buffer
	packer.Reset(&body)
	_, _ = io.WriteString(packer, r.Body) // to memory
	_ = packer.Close()
	var codec wire.Codec
	(&record{URL: r.URL, Body: body.String(), Fingerprint: r.Fingerprint}).code(&codec)
	return codec.Data
}

// decodeRecord returns nil for a damaged one. The bodies of the first releases are not packed.
func decodeRecord(value []byte) *record {
	r, codec := &record{}, wire.Reader(value)
	if !r.code(&codec) {
		return nil
	}
	if unpacker, err := gzip.NewReader(strings.NewReader(r.Body)); err == nil {
		body, _ := io.ReadAll(io.LimitReader(unpacker, manifest.MaxBytes))
		r.Body = string(body)
	}
	return r
}

// read returns nil if there is no such record.
func (c *Catalog) read(key string) *record {
	reading := c.mu.RLock()
	r, ok := c.unsaved[key]
	if !ok {
		r, ok = c.saving[key]
	}
	c.mu.RUnlock(reading)
	if !ok && c.Read != nil {
		_ = c.Read(func(db *bolt.DB) error { // the manifest is learnt again when it next passes
			return db.View(func(tx *bolt.Tx) error {
				if bucket := tx.Bucket(bucketName); bucket != nil {
					r = decodeRecord(bucket.Get([]byte(key)))
				}
				return nil
			})
		})
	}
	return r
}

func (c *Catalog) restore(r *record) {
	if r != nil {
		_, _ = c.Learn(Manifest{
			URL:         r.URL,
			Fingerprint: r.Fingerprint,
			Body:        func() []byte { return []byte(r.Body) },
			Personal:    r.Fingerprint == 0,
			restored:    true,
		})
	}
}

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

// Load takes in the index entries saved in db, and the manifests that have none. It comes before any other use.
func (c *Catalog) Load(db *bolt.DB) error {
	return boltfile.View(db, func(tx *bolt.Tx) error {
		bucket := tx.Bucket(bucketName)
		if bucket == nil {
			return nil
		}
		used, loaded := map[string]bool{}, []string{}
		err := bucket.ForEach(func(key, value []byte) error {
			k, codec := &indexEntry{}, wire.Reader(value)
			switch {
			case key[0] == '0' && k.code(&codec) && string(key) == entryRecord(k.id):
				c.entries[k.id], used[titleRecord(k.id)] = k, true
				c.markUnloaded(k)
				for _, playlist := range k.playlists {
					used[playlist] = true
				}
			case !used[string(key)]:
				c.restore(decodeRecord(value))
				loaded = append(loaded, string(key))
			}
			return nil
		})
		// With other settings, a manifest can have another key now, or no origin.
		for _, t := range c.titles {
			used[titleRecord(t.ID)] = true
			c.updateEntry(t)
		}
		for name := range c.playlists {
			used[playlistRecord(name)] = true
		}
		for _, key := range loaded {
			if !used[key] {
				c.unsaved[key] = nil
			}
		}
		return err
	})
}

// LoadLatest brings a few titles into memory, so that a new start has some to show.
func (c *Catalog) LoadLatest() {
	const count = 24
	reading := c.mu.RLock()
	entries := c.entriesByUse()
	c.mu.RUnlock(reading)
	c.loadTitles(entries[:min(count, len(entries))])
}

// Flush saves what has changed. After an error the changes remain to be saved. Only one Flush may run at a time.
func (c *Catalog) Flush(db *bolt.DB) error {
	c.mu.Lock()
	changes := c.unsaved
	c.unsaved, c.saving = map[string]*record{}, changes
	c.mu.Unlock()
	if len(changes) == 0 {
		return nil
	}
	err := boltfile.Guard(func() error { return save(db, changes) })
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.saving = nil; err != nil {
		maps.Copy(changes, c.unsaved) // what has changed since then wins
		c.unsaved = changes
	}
	return err
}

func save(db *bolt.DB, changes map[string]*record) error {
	return db.Update(func(tx *bolt.Tx) error {
		bucket, err := tx.CreateBucketIfNotExists(bucketName)
		packer, _ := gzip.NewWriterLevel(nil, gzip.BestSpeed) // the level is valid
		for key, r := range changes {
			switch {
			case err != nil:
			case r == nil:
				err = bucket.Delete([]byte(key))
			default:
				err = bucket.Put([]byte(key), r.encode(packer))
			}
		}
		return err
	})
}
