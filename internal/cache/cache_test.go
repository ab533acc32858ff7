package cache_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/lab/shaper"
	"github.com/nearhit/nearhit/internal/test/memnet"
)

// A site is a cache before an origin, in simulated time.
type site struct {
	*cache.Cache
	t       *testing.T
	fetches atomic.Int32
}

func inSimulatedTime(t *testing.T, origin http.HandlerFunc, test func(*testing.T, *site)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		s, logger := &site{t: t}, slog.New(slog.DiscardHandler)
		objects, err := store.Open(store.Config{
			Dir:           t.TempDir(),
			CapacityBytes: 1e8,
			Ledger:        cachepolicy.New(cachepolicy.Config{CapacityBytes: 1e8}),
			Logger:        logger,
		})
		if err != nil {
			t.Fatal(err)
		}
		s.Cache = cache.New(cache.Config{
			Store:          objects,
			MaxObjectBytes: 1e7,
			Logger:         logger,
			Policy:         cache.Policy{Lifetime: time.Hour, StaleIfError: time.Hour},
			Origins: memnet.Origin(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				s.fetches.Add(1)
				origin(w, r)
			})),
		})
		defer s.Close()
		test(t, s)
	})
}

func request(path string, fields ...httpcache.Field) *cache.Request {
	url := "http://origin" + path
	return &cache.Request{
		Address:    url,
		URL:        url,
		Header:     func() httpcache.Header { return fields },
		Directives: httpcache.ParseDirectives(""),
	}
}

// want gets an object, and compares its body and how many fetches there have been by then.
func (s *site) want(r *cache.Request, body string, fetches int32) {
	s.t.Helper()
	e, err := s.Get(s.t.Context(), r)
	if err != nil {
		s.t.Error(err)
		return
	}
	defer e.Close()
	got, err := e.Bytes(1e7)
	if string(got) != body || err != nil || s.fetches.Load() != fetches {
		s.t.Errorf("%s: got %.40q (%v) after %d fetches, want %.40q after %d",
			r.URL, got, err, s.fetches.Load(), body, fetches)
	}
}

// slowly sends two halves, each after ten seconds.
func slowly(w http.ResponseWriter, r *http.Request) {
	for range 2 {
		if shaper.Sleep(r.Context(), 10*time.Second) == nil {
			_, _ = w.Write(make([]byte, 100))
			w.(http.Flusher).Flush()
		}
	}
}

var slowBody = string(make([]byte, 200))

// The reader has its last byte before the fetch has ended, which the race detector watches here.
func TestFillCountsTheBytesThatItAdded(t *testing.T) {
	const sizeBytes = 1000
	inSimulatedTime(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, sizeBytes)) },
		func(t *testing.T, s *site) {
			for n := range 1000 {
				for _, want := range []int64{sizeBytes, 0} {
					if got, err := s.Fill(t.Context(), request(fmt.Sprint("/", n, ".ts"))); got != want || err != nil {
						t.Fatalf("%d: added %d bytes (%v), want %d", n, got, err, want)
					}
				}
			}
		})
}

func TestRequestsShareOneFetchAtAnyPointOfIt(t *testing.T) {
	inSimulatedTime(t, slowly, func(_ *testing.T, s *site) {
		var readers sync.WaitGroup
		for range 8 {
			listed := request("/a.ts")
			listed.Listed = true
			readers.Go(func() { s.want(listed, slowBody, 1) })
			time.Sleep(3 * time.Second)
		}
		readers.Wait()
	})
}

func TestContextEndsTheWaitButNotTheFetch(t *testing.T) {
	for _, wait := range []time.Duration{5 * time.Second, 15 * time.Second} { // for the head, and for the body
		inSimulatedTime(t, slowly, func(t *testing.T, s *site) {
			ctx, cancel := context.WithTimeout(t.Context(), wait)
			defer cancel()
			startedAt := time.Now()
			_, err := s.Fill(ctx, request("/a.ts"))
			if !errors.Is(err, context.DeadlineExceeded) || time.Since(startedAt) != wait {
				t.Errorf("got %v after %s", err, time.Since(startedAt))
			}
			s.want(request("/a.ts"), slowBody, 1)
		})
	}
}

func TestPatienceIsForTheFirstByteOnly(t *testing.T) {
	inSimulatedTime(t, slowly, func(t *testing.T, s *site) {
		r := request("/a.ts")
		r.Patience = 6 * time.Second
		if _, err := s.Get(t.Context(), r); !errors.Is(err, cache.ErrLate) {
			t.Errorf("got %v", err)
		}
		s.want(r, slowBody, 1)
	})
}

func TestStaleCopyIsConfirmedStandsInAndOutlastsAPage(t *testing.T) {
	var answer atomic.Int32
	inSimulatedTime(t, func(w http.ResponseWriter, r *http.Request) {
		switch status := int(answer.Load()); status {
		case 0:
			w.Header().Set("Etag", `"1"`)
			http.ServeContent(w, r, "a.mp4", time.Time{}, strings.NewReader("video"))
		case http.StatusOK:
			_, _ = io.WriteString(w, "<html>log in</html>")
		default:
			w.WriteHeader(status)
		}
	}, func(_ *testing.T, s *site) {
		for _, step := range []struct {
			after           time.Duration
			answer, fetches int32
			body            string
		}{
			{0, 0, 1, "video"},
			{59 * time.Minute, 0, 1, "video"},
			{2 * time.Minute, 0, 2, "video"},
			{59 * time.Minute, 500, 2, "video"},
			{2 * time.Minute, 200, 3, "<html>log in</html>"},
			{0, 500, 4, "video"},
			{time.Hour, 500, 5, ""},
		} {
			time.Sleep(step.after)
			answer.Store(step.answer)
			s.want(request("/a.mp4"), step.body, step.fetches)
		}
	})
}

func TestVariantsAreKeptApart(t *testing.T) {
	inSimulatedTime(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Vary", "Accept-Language")
		_, _ = io.WriteString(w, r.Header.Get("Accept-Language"))
	}, func(_ *testing.T, s *site) {
		for i, language := range []string{"de", "fr", "de", "fr"} {
			s.want(request("/a.vtt", httpcache.Field{Name: "Accept-Language", Value: language}), language,
				int32(min(i+1, 2)))
		}
	})
}

func TestLivePlaylistLivesForHalfASegmentAndNeverReachesTheDisk(t *testing.T) {
	const playlist = "#EXTM3U\n#EXT-X-TARGETDURATION:6\n#EXTINF:6,\n1.ts\n"
	inSimulatedTime(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		_, _ = io.WriteString(w, playlist)
	}, func(t *testing.T, s *site) {
		for _, fetches := range []int32{1, 1, 2} {
			s.want(request("/a.m3u8"), playlist, fetches)
			time.Sleep(2 * time.Second)
		}
		if s.Store.Stats().Objects > 0 {
			t.Error("it is in the store")
		}
	})
}

func TestAnyRangeHoldsTheFilesOwnBytes(t *testing.T) {
	file := make([]byte, 3<<20+17)
	_, _ = rand.NewChaCha8([32]byte{}).Read(file)
	inSimulatedTime(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Etag", `"1"`)
		http.ServeContent(w, r, "a.mp4", time.Time{}, bytes.NewReader(file))
	}, func(t *testing.T, s *site) {
		for _, text := range []string{"0-99", "10-19", "1048570-1048590", "-500", "2000000-", "3145744-", "5-"} {
			want, _ := httpcache.ParseRange("bytes=" + text)
			offset, length := want.Within(int64(len(file)))
			var fetches int32
			for range 2 {
				fetches = s.fetches.Load()
				e, err := s.GetRange(t.Context(), request("/a.mp4"), want, &httpcache.Conditions{})
				if err != nil {
					t.Fatal(text, err)
				}
				var got bytes.Buffer
				from := map[int]int64{http.StatusOK: offset}[e.Response.Status]
				if err := e.Send(&cache.WriterSink{W: &got}, from, length); err != nil ||
					!bytes.Equal(got.Bytes(), file[offset:][:length]) {
					t.Errorf("%s: got %d bytes, %v", text, got.Len(), err)
				}
				e.Close()
				synctest.Wait()
			}
			if s.fetches.Load() != fetches {
				t.Errorf("%s was fetched again", text)
			}
		}
	})
}

func TestDroppedFetchIsReadButNotStored(t *testing.T) {
	inSimulatedTime(t, slowly, func(_ *testing.T, s *site) {
		time.AfterFunc(15*time.Second, func() { s.DropFetches(func(string) bool { return true }) })
		s.want(request("/a.ts"), slowBody, 1)
		s.want(request("/a.ts"), slowBody, 2)
	})
}

// The viewer comes at the moment at which the fetch finds that it has no reader.
func TestViewerWhoJoinsAFetchThatIsBeingGivenUpGetsItWhole(t *testing.T) {
	const parts, partBytes = 3, 2000
	inSimulatedTime(t, func(w http.ResponseWriter, _ *http.Request) {
		for range parts {
			_, _ = w.Write(make([]byte, partBytes))
			w.(http.Flusher).Flush()
			time.Sleep(time.Second)
		}
	}, func(t *testing.T, s *site) {
		for n := range 600 {
			path := fmt.Sprint("/", n, ".ts")
			yielding := request(path)
			yielding.Yields = true
			first, err := s.Get(t.Context(), yielding)
			if err != nil {
				t.Fatal(err)
			}
			synctest.Wait()
			first.Close()
			time.Sleep(time.Second)
			for range n % 60 {
				runtime.Gosched()
			}
			e, err := s.Get(t.Context(), request(path))
			if err != nil {
				t.Fatal(err)
			}
			if body, err := e.Bytes(1e7); len(body) != parts*partBytes {
				t.Fatalf("%d: got %d bytes: %v", n, len(body), err)
			}
			e.Close()
		}
	})
}
