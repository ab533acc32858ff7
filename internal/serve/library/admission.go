package library

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// This file has the origin say whether a viewer may have bytes that were fetched with another's token.

// admissionHolds is the longest that a token works here after the origin has stopped taking it.
const admissionHolds = 30 * time.Second

// An admission is the origin's word on one token, for one rendition or one other object.
type admission struct {
	mu       sync.Mutex
	url      string // the first that it was accepted for
	wide     bool   // it has been accepted for a second, so it is no signature of one URL
	at       time.Time
	renewing bool
}

// An Applicant is one request of a viewer.
type Applicant struct {
	Credentials
	Address, URL string         // as in cache.Request
	From         string         // the viewer's own address, to which a token may be tied
	Match        *catalog.Match // nil unless it is a listed segment
}

func (q *Inquiries) admissionOf(a *Applicant) *admission {
	scope := a.URL
	if m := a.Match; m != nil && !m.Segment.Ranged {
		scope = fmt.Sprint(m.Set.Title.ID, m.Set.Name, m.Rung, m.Query)
	}
	key := store.KeyOf(fmt.Sprintf("%q %q %q %q %q", scope, a.own.String(), a.tokens, a.From, a.Header.Credentials()))
	return q.admissions.GetOrAdd(key, func() *admission { return &admission{} })
}

func (s *admission) note(url string, accepted bool, askedAt time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	file, _, _ := manifest.CutSpan(url)
	switch {
	case !accepted:
		s.url, s.wide, s.at = "", false, time.Time{}
	case s.url == "":
		s.url, s.at = strings.Clone(file), askedAt
	default:
		s.wide, s.at = s.wide || s.url != file, askedAt
	}
}

// NoteAccepted is for a request that the origin itself has just answered.
func (q *Inquiries) NoteAccepted(a *Applicant, askedAt time.Time) {
	q.admissionOf(a).note(a.URL, true, askedAt)
}

// Admits reports whether the origin accepts the request, by asking it for one byte unless it has lately. If stored is set,
// the origin must also have the same object, so that a rule which cuts too much cannot give one title for another.
func (q *Inquiries) Admits(ctx context.Context, a *Applicant, stored *cache.Entry) bool {
	s := q.admissionOf(a)
	file, _, _ := manifest.CutSpan(a.URL)
	s.mu.Lock()
	age := time.Since(s.at)
	holds := age < admissionHolds && (s.wide || s.url == file)
	renews := holds && age > admissionHolds/2 && !s.renewing
	s.renewing = s.renewing || renews
	s.mu.Unlock()
	if !holds {
		return q.askAdmission(ctx, s, *a, stored)
	}
	if renews {
		own := *a
		own.Address, own.URL = strings.Clone(a.Address), strings.Clone(a.URL)
		q.tasks.Go("renewing an admission", func(ctx context.Context) {
			q.askAdmission(ctx, s, own, nil)
			s.mu.Lock()
			defer s.mu.Unlock()
			s.renewing = false
		})
	}
	return true
}

func (q *Inquiries) askAdmission(ctx context.Context, s *admission, a Applicant, stored *cache.Entry) bool {
	askedAt := time.Now()
	header := append(a.Header.Without("Range"), httpcache.Header{{Name: "Range", Value: "bytes=0-0"}, {Name: "Accept-Encoding", Value: "identity"}}...)
	address, _, _ := manifest.CutSpan(a.Address)
	url, _, isSpan := manifest.CutSpan(a.URL)
	e, err := q.cache.Forward(ctx, http.MethodGet, &cache.Request{Address: address, URL: url, Header: func() httpcache.Header { return header }}, nil)
	if err != nil {
		return false
	}
	defer e.Close()
	accepted := (e.Response.Status == http.StatusPartialContent || e.Response.Status == http.StatusOK) && !isPageInstead(e.Response) && (stored == nil || isSame(stored, e, isSpan))
	s.note(a.URL, accepted, askedAt)
	return accepted
}

func isSame(stored, answer *cache.Entry, isSpan bool) bool {
	if stored.Response.Manifest {
		return true // it is shared only where it has no token, and may change at any time
	}
	sizeOf := func(e *cache.Entry) int64 {
		if _, _, totalBytes, ok := httpcache.ParseContentRange(e.Response.Header.Get("Content-Range")); ok {
			return totalBytes
		}
		return e.SizeBytes
	}
	own, theirs := sizeOf(stored), sizeOf(answer)
	return (isSpan || own < 0 || theirs < 0 || own == theirs) && (stored.Response.Header.Get("Etag") == "" || !stored.Response.IsOtherThan(answer.Response.Header))
}
