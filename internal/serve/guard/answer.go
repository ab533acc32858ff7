package guard

import (
	"bytes"
	"net/http"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// An answer is the origin's word on one object. The zero value is none.
type answer struct {
	askedAt  time.Time
	accepted bool

	// These describe the object that the origin has for that viewer.
	sizeBytes int64 // −1 if unknown
	tag       string
	start     []byte // its first bytes, if a check has brought those in place of its size
}

func acceptance(response *httpcache.Response, bodyBytes int64, askedAt time.Time) answer {
	return answer{askedAt: askedAt, accepted: true, sizeBytes: fileBytes(response, bodyBytes), tag: tagOf(response)}
}

// answerOf reads the response to a check. An origin that ignores ranges may send a login page with status 200.
func answerOf(e *cache.Entry, askedAt time.Time) answer {
	const startBytes = 64
	a := acceptance(e.Response, e.SizeBytes, askedAt)
	switch e.Response.Status {
	case http.StatusPartialContent:
		return a
	case http.StatusOK:
		start := make([]byte, startBytes)
		n, _ := e.ReadAt(start, 0) // a shorter body is judged by what there is
		if a.sizeBytes < 0 {
			a.start = start[:n]
		}
		a.accepted = !manifest.IsPage(start[:n], e.Response.Header.Get("Content-Type"))
		return a
	}
	return answer{askedAt: askedAt}
}

// fileBytes returns the size of the file that a response is all or part of, or −1.
func fileBytes(response *httpcache.Response, bodyBytes int64) int64 {
	if _, _, totalBytes, ok := httpcache.ParseContentRange(response.Header.Get("Content-Range")); ok {
		return totalBytes
	} else if response.TotalBytes != 0 {
		return response.TotalBytes
	}
	return bodyBytes
}

func tagOf(response *httpcache.Response) string {
	return strings.TrimPrefix(response.Header.Get("Etag"), "W/")
}

// describes reports whether the origin's object is the stored one, as far as can be told. Mirrors differ in their tags.
func (a answer) describes(stored *cache.Entry, r *cache.Request, hasMirrors bool) bool {
	if stored.Response.Incomparable {
		return true
	}
	storedBytes := fileBytes(stored.Response, stored.WholeBytes())
	isPart := stored.Response.TotalBytes != 0
	if isPart && r.Place.Live { // its file is still growing
		return true
	}
	if a.sizeBytes >= 0 && storedBytes >= 0 && a.sizeBytes != storedBytes {
		return false
	}
	if tag := tagOf(stored.Response); tag != "" && a.tag != "" && !hasMirrors {
		return tag == a.tag
	}
	if a.start == nil {
		return true
	}
	// Without a size or a tag, only the first bytes tell the object from a refusal with status 200.
	if isPart || stored.Within()[0] > 0 {
		return false
	}
	start := make([]byte, len(a.start))
	_, _ = stored.ReadAt(start, 0) // what cannot be read differs
	return len(start) > 0 && bytes.Equal(start, a.start)
}
