package catalog

import (
	"bytes"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/nearhit/nearhit/internal/base/lru"
)

// Some players compare each segment with a list of hashes, so that even added parameter sets break them.
const neverHashed = "its player checks the hashes of its segments"

// peerTubePath matches PeerTube's folders, on its own disk and in object storage.
var peerTubePath = regexp.MustCompile(
	`(?i)streaming-playlists/|/hls/(private/)?[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}/([0-9a-f-]{37})?master\.m3u8`)

// hashedFolders are those from which a list of hashes has been asked for.
type hashedFolders struct {
	folders *lru.Table[string, struct{}]
	any     atomic.Bool // spares most edges the lookup
}

func folderOf(url string) string {
	path, _, _ := strings.Cut(url, "?")
	return path[:strings.LastIndexByte(path, '/')+1]
}

// NoteObject is told the canonical URL of each object that is no listed segment.
// If that is a list of hashes, the titles in its folder are never changed from then on.
func (c *Catalog) NoteObject(url string) {
	if path, _, _ := strings.Cut(url, "?"); strings.HasSuffix(path, "segments-sha256.json") {
		c.hashed.folders.Add(strings.Clone(folderOf(path)), struct{}{}, 1)
		c.hashed.any.Store(true)
	}
}

func (h *hashedFolders) hold(t *Title) bool {
	if !h.any.Load() {
		return false
	}
	_, ok := h.folders.Get(folderOf(t.URL))
	return ok
}

// MaySplit reports whether the byte ranges of a manifest may be given URLs of their own.
// That is of use only for a playlist that is one of several variants, and would break a player that checks hashes.
func (c *Catalog) MaySplit(url string, body []byte) bool {
	key := c.manifestKey(url)
	if !bytes.Contains(body[:min(len(body), 64)], []byte("#EXTM3U")) {
		return !peerTubePath.MatchString(key) && !c.hashed.hold(&Title{URL: key})
	}
	defer c.mu.RUnlock(c.mu.RLock())
	s := c.playlist(key)
	return s != nil && !slices.ContainsFunc(s.members, func(r *Rendition) bool {
		return !r.Video || r.Never == neverHashed || len(r.Set.Renditions) < 2 || c.hashed.hold(r.Set.Title)
	})
}
