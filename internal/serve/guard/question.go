package guard

import (
	"context"
	"encoding/binary"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// A question is whether the origin gives one object to one set of credentials.
type question struct {
	standing *standing
	uses     atomic.Int32

	mu      sync.Mutex
	answer  answer
	pending chan struct{} // is closed when the origin has answered or failed; nil if it is not being asked
}

// A standing is what the origin has last said to one set of credentials about any segment of a rendition.
// An object that is in no rendition has a standing of its own.
type standing struct {
	isAnonymous bool

	mu                    sync.Mutex
	acceptedAt, refusedAt time.Time
}

func (s *standing) note(a answer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if a.accepted {
		s.acceptedAt = a.askedAt
	} else {
		s.refusedAt = a.askedAt
	}
}

// isAccepted reports whether the origin has lately said yes, and never no in that time, as it does at the end of a
// preview.
func (s *standing) isAccepted() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return time.Since(s.acceptedAt) < yesHoldsWhileAway && time.Since(s.refusedAt) > yesHoldsWhileAway
}

func (s *standing) isRefused() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.isAnonymous {
		return time.Since(s.refusedAt) < anonymousNoHolds
	}
	return time.Since(s.refusedAt) < noHolds
}

// fileOf returns the URL of the file that holds an object. An origin guards all ranges of a file alike.
func fileOf(url string) string {
	file, _, _ := manifest.CutSpan(url)
	return file
}

func (g *Guard) questionOf(r *cache.Request) *question {
	credentials := g.credentialsOf(r)
	// Credentials may be tied to the viewer's address.
	viewer := joinUnambiguously(append(credentials, r.Header().Get("X-Forwarded-For")))
	object := withSortedQuery(fileOf(r.URL))
	return g.questions.GetOrAdd(store.KeyOf(viewer+object), func() *question {
		rendition := object
		if r.Place.Title != 0 {
			rendition = fmt.Sprint(r.Place.Title, r.Place.Kbps)
		}
		return &question{standing: g.standings.GetOrAdd(store.KeyOf(viewer+rendition), func() *standing {
			return &standing{isAnonymous: len(credentials) == 0}
		})}
	})
}

// joinUnambiguously gives different lists different texts, none of which begins another.
func joinUnambiguously(items []string) string {
	text := make([]byte, 0, 256)
	text = binary.AppendUvarint(text, uint64(len(items)))
	for _, item := range items {
		text = binary.AppendUvarint(text, uint64(len(item)))
		text = append(text, item...)
	}
	return string(text)
}

func (q *question) latest() answer {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.answer
}

func (q *question) settle(a answer) {
	q.standing.note(a)
	q.mu.Lock()
	defer q.mu.Unlock()
	if a.askedAt.After(q.answer.askedAt) {
		q.answer = a
	}
}

// ask puts the question to the origin, unless that is under way. The channel is closed when it is over.
func (g *Guard) ask(q *question, r *cache.Request) <-chan struct{} {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.pending != nil {
		return q.pending
	}
	done, check := make(chan struct{}), checkOf(r)
	started := g.tasks.Go("checking a viewer's credentials", func(ctx context.Context) {
		defer func() {
			q.mu.Lock()
			defer q.mu.Unlock()
			q.pending = nil
			close(done)
		}()
		if a, answered := g.send(ctx, check); answered {
			q.settle(a)
			if a.accepted && q.standing.isAnonymous {
				g.markOpen(check, a)
			}
		}
	})
	if started {
		q.pending = done
	} else {
		close(done)
	}
	return done
}

// checkOf returns a request for the first byte of r's file.
func checkOf(r *cache.Request) *cache.Request {
	header := r.Header().Without("Range", "Accept-Encoding", "Cache-Control", "Pragma", "X-Request-Id")
	header.Add("Range", "bytes=0-0")
	header.Add("Accept-Encoding", "identity")
	return &cache.Request{
		Address: fileOf(r.Address),
		URL:     fileOf(r.URL),
		Place:   r.Place,
		Header:  func() httpcache.Header { return header },
	}
}

// These say that the origin cannot answer now, and nothing about the viewer.
var notNow = []int{http.StatusRequestTimeout, http.StatusTooManyRequests}

func (g *Guard) send(ctx context.Context, check *cache.Request) (a answer, answered bool) {
	askedAt := time.Now()
	e, err := g.cache.Forward(ctx, http.MethodGet, check)
	if err != nil {
		return a, false
	}
	defer e.Close()
	if status := e.Response.Status; status >= http.StatusInternalServerError || slices.Contains(notNow, status) {
		return a, false
	}
	return answerOf(e, askedAt), true
}
