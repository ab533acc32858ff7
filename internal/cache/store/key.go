package store

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// A Key is a hash of the URL, and then four bytes that tell its variants and
// slices apart. Those can collide, so a reader checks the stored response.
type Key = cachepolicy.Key

// A family is all that is stored for one URL.
type family [12]byte

// KeyOf returns the key of a URL's whole, first-stored response. That of a span's URL is the key of the range that it
// names.
func KeyOf(url string) (key Key) {
	if file, span, ok := manifest.CutSpan(url); ok {
		return Member(KeyOf(file), "bytes="+httpcache.Range(span).String())
	}
	var room [256]byte
	sum := sha256.Sum256(append(room[:0], url...))
	copy(key[:], sum[:len(family{})])
	return key
}

// Member returns the key of the variant or slice with that name.
func Member(of Key, name string) Key {
	sum := sha256.Sum256([]byte(name))
	binary.BigEndian.PutUint32(of[len(family{}):], max(1, binary.BigEndian.Uint32(sum[:])))
	return of
}

// IsMember reports whether a key is that of a variant, a slice or a range.
func IsMember(key Key) bool {
	_, isMember := split(key)
	return isMember
}

func split(key Key) (f family, isMember bool) {
	return family(key[:len(f)]), binary.BigEndian.Uint32(key[len(f):]) != 0
}

func (s *Store) path(key Key) string {
	name := hex.EncodeToString(key[:])
	return s.objectsDir + "/" + name[:2] + "/" + name
}

func (s *Store) folderPath(folder int) string { return fmt.Sprintf("%s/%02x", s.objectsDir, folder) }
