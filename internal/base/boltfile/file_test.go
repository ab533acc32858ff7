package boltfile

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"
)

func put(count int) func(*bolt.DB) error {
	return func(db *bolt.DB) error {
		db.NoSync = true
		return db.Update(func(tx *bolt.Tx) error {
			bucket, err := tx.CreateBucketIfNotExists(fmt.Append(nil, "bucket ", count))
			for n := 0; n < count && err == nil; n++ {
				err = bucket.Put(fmt.Append(nil, n), make([]byte, n*n%5000))
			}
			return err
		})
	}
}

// sound returns a file with branches, overflow pages, an inline bucket and free pages.
func sound(tb testing.TB) []byte {
	path := filepath.Join(tb.TempDir(), "a.db")
	db, err := Open(path, false, func(db *bolt.DB) error { return errors.Join(put(2)(db), put(80)(db), put(80)(db)) })
	if err != nil {
		tb.Fatal(err)
	}
	var sizeBytes int64
	_ = db.View(func(tx *bolt.Tx) error { sizeBytes = tx.Size(); return nil })
	db.Close()
	data, _ := os.ReadFile(path)
	return data[:sizeBytes]
}

// FuzzCheck changes one byte. What passes the check must then take writes without a fault.
func FuzzCheck(f *testing.F) {
	whole := sound(f)
	if err := check(whole); err != nil {
		f.Fatal(err)
	}
	for page := 0; page < len(whole)/4096; page += 7 {
		f.Add(uint32(4096*page+page%40), byte(1<<(page%8)))
	}
	f.Fuzz(func(t *testing.T, at uint32, bits byte) {
		data, path := append([]byte(nil), whole...), filepath.Join(t.TempDir(), "a.db")
		data[int(at)%len(data)] ^= bits
		if check(data) != nil {
			return
		}
		_ = os.WriteFile(path, data, 0o600)
		db, err := Open(path, false, put(80))
		if err == nil {
			db.Close()
		} else if at%uint32(len(data)) >= 2*4096 {
			// bbolt refuses some damage to its headers, and the file is then set aside
			t.Error(err)
		}
	})
}

func TestDamageThatShowsLaterSetsTheFileAside(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a.db")
	_ = os.WriteFile(path, sound(t), 0o600)
	f, err := OpenOrReplace(path, slog.New(slog.DiscardHandler), loadNothing)
	if err != nil || f.SetAside(time.Hour) != "" {
		t.Fatal(err)
	}
	raw, _ := os.OpenFile(path, os.O_WRONLY, 0)
	_, _ = raw.WriteAt(make([]byte, 1<<20), 2*4096)
	raw.Close()
	first, second := f.Use(put(80)), f.Use(put(80))
	if !errors.Is(first, ErrDamaged) || second != nil || f.SetAside(time.Hour) == "" || f.Close() != nil {
		t.Errorf("got %v, and then %v", first, second)
	}
}
