package origin

import (
	"net/http"
	"sync"
	"time"

	"github.com/nearhit/nearhit/internal/backhaul"
)

const (
	// An origin is trusted once so many of its ranges have fitted together. Mirrors with different validators show
	// before that.
	trustedAfterPieces = 32
	// An origin that has refused ranges, or got them wrong, is asked for fewer for this long.
	fewerRangesFor = 10 * time.Minute
)

// rangeSupport is what one origin has shown of how it answers ranges. It is safe for concurrent use.
type rangeSupport struct {
	mu           sync.Mutex
	offered      bool // its last response had a length and a strong validator
	joinedPieces int  // since the last failure
	doubts       int  // since a piece was last joined
	limit        int  // on ranges at once, until limitedUntil
	limitedUntil time.Time
}

// allowance returns how many ranges of one object the origin is known to bear at once.
func (s *rangeSupport) allowance() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case !s.offered:
		return 1
	case time.Now().Before(s.limitedUntil):
		return s.limit
	}
	return backhaul.MaxRanges
}

func (s *rangeSupport) isTrusted() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.joinedPieces >= trustedAfterPieces
}

// noteWhole takes the answer to a request that was not split. Pages and manifests are often made on the spot where
// media is not, so only an object that might have been split counts against the origin.
func (s *rangeSupport) noteWhole(response *http.Response, splittable bool) {
	if response.StatusCode != http.StatusOK && response.StatusCode != http.StatusPartialContent {
		return
	}
	offered := response.ContentLength >= 0 && response.Header.Get("Accept-Ranges") != "none" &&
		validatorOf(response) != ""
	s.mu.Lock()
	defer s.mu.Unlock()
	s.offered = offered || (s.offered && !splittable)
}

func (s *rangeSupport) noteJoined() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.joinedPieces = min(s.joinedPieces+1, trustedAfterPieces)
	s.doubts = 0
}

// noteRefusal halves the number of ranges that the origin has found too many.
func (s *rangeSupport) noteRefusal(atOnce int) {
	s.limitTo(max(1, min(atOnce, s.allowance())/2))
}

// noteFault is for an origin that ignores ranges, or whose ranges do not fit together.
func (s *rangeSupport) noteFault() { s.limitTo(1) }

// noteDoubt is for an error that the whole object might have had too. Several in a row count as a fault.
func (s *rangeSupport) noteDoubt() {
	const mostDoubts = 3
	s.mu.Lock()
	s.doubts++
	isFault := s.doubts >= mostDoubts
	s.mu.Unlock()
	if isFault {
		s.noteFault()
	}
}

func (s *rangeSupport) limitTo(atOnce int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.limit = atOnce
	s.limitedUntil = time.Now().Add(fewerRangesFor)
	s.joinedPieces, s.doubts = 0, 0
}

// TakesRanges reports whether objects from the origin at a host and port can be split now.
func (c *Client) TakesRanges(address string) bool {
	for s := range c.all().servers() {
		if s.pool.address == address && s.mostRanges() > 1 {
			return true
		}
	}
	return false
}

// mostRanges returns how many ranges of one object may be under way at once. Over one connection of HTTP/2 they would
// gain nothing.
func (s *server) mostRanges() int {
	if s.pool.http2 == Always && s.pool.tls != nil {
		return 1
	}
	return s.ranges.allowance()
}
