package edge_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func TestHTTP10ReplyIsFinishedOnce(t *testing.T) {
	t.Parallel()
	var log bytes.Buffer
	r := start(t, func(w http.ResponseWriter, _ *http.Request) {
		w.(http.Flusher).Flush()
		_, _ = io.WriteString(w, "body")
	}, func(c *config) { c.Logger = slog.New(slog.NewTextHandler(&log, nil)) })
	contains(t, "reply", raw(t, r, "GET /a HTTP/1.0\r\n\r\n"), "body")
	r.Stop()
	equal(t, "log", log.String(), "")
}

func TestOddFieldsNeitherFailARequestNorChangeOnTheWay(t *testing.T) {
	t.Parallel()
	const cookie = `a="b"; j={"k":"v"}; flag; s=x\y`
	r := start(t, serving([]byte("body")))
	contains(t, "reply", raw(t, r, "GET /a HTTP/1.0\r\nX Y: z\r\ncookie: "+cookie+"\r\n\r\n"), " 200 ")
	equal(t, "cookie", r.Origin.Requests("/a")[0].Header.Get("Cookie"), cookie)
}

// held is an origin that keeps its first answer for a path back until release is closed.
func held(path string, release chan struct{}, answer http.HandlerFunc) http.HandlerFunc {
	var first atomic.Bool
	return func(w http.ResponseWriter, q *http.Request) {
		if strings.Contains(q.URL.Path, path) && !first.Swap(true) {
			<-release
		}
		answer(w, q)
	}
}

// whileHeld runs during while a GET of /a waits at the origin.
func whileHeld(t *testing.T, r *rig, release chan struct{}, during func(), fields ...string) {
	t.Helper()
	done := make(chan reply)
	go func() { done <- r.Do("GET", "/a", fields...) }()
	edgetest.Eventually(t, "the fetch", func() bool { return len(r.Origin.Requests("/a")) > 0 })
	during()
	close(release)
	equal(t, "the held request's status", (<-done).Status, http.StatusOK)
}

func TestTwoRangesOfASegmentAreOfOneBody(t *testing.T) {
	t.Parallel()
	release := make(chan struct{})
	r := start(t, held("init", release, titles().ServeHTTP))
	r.Get(synth.ManifestPath(0))
	head := r.Get(segment(0, 0), "Range", "bytes=0-999")
	close(release)
	r.Get(segment(1, 0))
	_, total, _ := strings.Cut(head.Header.Get("Content-Range"), "/")
	contains(t, "the second range", r.Get(segment(0, 0), "Range", "bytes=1000-").Header.Get("Content-Range"), "/"+total)
}

func TestDateDoesNotContinueAnotherFormOfTheBody(t *testing.T) {
	t.Parallel()
	const date = "Thu, 01 Jan 2026 00:00:00 GMT"
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		w.Header().Set("Last-Modified", date)
		titles().ServeHTTP(w, q)
	})
	r.Get(segment(0, 0))
	r.Get(synth.ManifestPath(0))
	equal(t, "status", r.Get(segment(0, 0), "Range", "bytes=1000-", "If-Range", date).Status, http.StatusOK)
}

func TestNoCacheIsNotSharedInFlight(t *testing.T) {
	t.Parallel()
	release, second := make(chan struct{}), make(chan reply)
	r := start(t, held("/a", release, func(w http.ResponseWriter, q *http.Request) {
		w.Header().Set("Cache-Control", "public, no-cache")
		if q.Header.Get("Authorization") == "" {
			w.WriteHeader(http.StatusUnauthorized)
		}
	}))
	whileHeld(t, r, release, func() {
		go func() { second <- r.Apart().Do("GET", "/a") }()
		edgetest.Eventually(t, "the second request", func() bool { return r.Status().Connections == 2 })
		time.Sleep(50 * time.Millisecond)
	}, "Authorization", "yes")
	equal(t, "without credentials", (<-second).Status, http.StatusUnauthorized)
}

func TestPurgeAndPutOvertakeAFetch(t *testing.T) {
	t.Parallel()
	for _, invalidate := range []func(*rig){
		func(r *rig) { _, _ = r.PurgeURL("/a") }, func(r *rig) { r.Do("PUT", "/a") },
	} {
		release := make(chan struct{})
		r := start(t, held("/a", release, serving([]byte("old"))))
		whileHeld(t, r, release, func() { invalidate(r) })
		contains(t, "the next request", r.Get("/a").CacheStatus(), "fwd=uri-miss")
	}
}

func TestSlicesAreNotJoinedOnAFreshDate(t *testing.T) {
	t.Parallel()
	var version atomic.Int32
	modified := time.Now().Add(time.Minute)
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		http.ServeContent(w, q, "", modified, bytes.NewReader(bytes.Repeat([]byte{byte(version.Add(1))}, 2<<20)))
	})
	if got := r.Get("/a", "Range", "bytes=1048574-1048577").Body; len(got) != 4 || got[0] != got[3] {
		t.Errorf("got %v", got)
	}
}

func TestNotModifiedWithAnotherTagIsFetchedAnew(t *testing.T) {
	t.Parallel()
	var version atomic.Int32
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		w.Header().Set("Cache-Control", "no-cache")
		w.Header().Set("Etag", fmt.Sprintf(`"%d"`, version.Load()))
		if q.Header.Get("If-None-Match") != "" {
			w.WriteHeader(http.StatusNotModified)
			return
		}
		fmt.Fprint(w, version.Load())
	})
	r.Get("/a")
	version.Add(1)
	wantBody(t, r.Get("/a"), http.StatusOK, []byte("1"))
}

func TestOneViewerCannotEvictForAll(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if q.URL.RawQuery == "token=old" {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		serving(noise(1, 2<<20), "Etag", `"a"`)(w, q)
	}, func(c *config) { c.IgnoredParameters = []string{"token"} })
	r.Get("/whole")
	r.Get("/whole", "Cache-Control", "no-cache, no-store")
	equal(t, "after no-store", r.Get("/whole").CacheStatus(), "nearhit;hit")
	r.Get("/sliced", "Range", "bytes=0-1048575")
	r.Do("GET", "/sliced?token=old", "Range", "bytes=1048570-1048580")
	equal(t, "after an old token", r.Get("/sliced", "Range", "bytes=0-9").CacheStatus(), "nearhit;hit")
}

func TestSeekDoesNotWaitForTheWholeFile(t *testing.T) {
	t.Parallel()
	release, body := make(chan struct{}), noise(1, 4<<20)
	r := start(t, held("/a", release, serving(body, "Etag", `"a"`)))
	whileHeld(t, r, release, func() {
		wantBody(t, r.Get("/a", "Range", "bytes=4000000-"), http.StatusPartialContent, body[4e6:])
	})
}

func TestDecodedManifestLosesWhatDescribedTheGzip(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		var body io.Writer = w
		w.Header().Set("Cache-Control", q.URL.RawQuery)
		if q.Header.Get("Accept-Encoding") == "gzip" {
			w.Header()["Content-Encoding"], w.Header()["Etag"], w.Header()["Content-Md5"] = []string{"gzip"},
				[]string{`"gz"`}, []string{"x"}
			packed := gzip.NewWriter(w)
			defer packed.Close()
			body = packed
		}
		if q.URL.RawQuery == "gone" {
			w.WriteHeader(http.StatusNotFound)
		}
		_, _ = body.Write(titles().Manifest(0))
	})
	for query, tag := range map[string]string{"public": `W/"gz"`, "no-transform": "", "gone": ""} {
		got := r.Get("/m.mpd?" + query)
		wantBody(t, got, got.Status, titles().Manifest(0))
		equal(t, query, got.Header.Get("Etag")+got.Header.Get("Content-Md5"), tag)
	}
}

func TestAgeIsCountedOnceDownstream(t *testing.T) {
	t.Parallel()
	at := func(sec time.Duration) string { return time.Now().Add(sec * time.Second).UTC().Format(http.TimeFormat) }
	r := start(t, serving([]byte("body"), "Date", at(-5000), "Age", "5000", "Expires", at(4000)))
	for _, got := range []reply{r.Do("HEAD", "/a"), r.Get("/a")} {
		date, _ := http.ParseTime(got.Header.Get("Date"))
		expires, _ := http.ParseTime(got.Header.Get("Expires"))
		if !strings.HasPrefix(got.Header.Get("Age"), "50") || (expires.Sub(date)-9000*time.Second).Abs() > time.Minute {
			t.Error(got.Header)
		}
	}
	equal(t, "origin errors", r.Status().OriginErrors, 0)
	contains(t, "a 304 made here", r.Get("/b", "If-None-Match", "*").CacheStatus(), "fwd-status=200")
}

func TestConditionsComeBeforeARangePastTheEnd(t *testing.T) {
	t.Parallel()
	r := start(t, serving(ten, "Etag", `"new"`))
	wantBody(t, r.Get("/a", "Range", "bytes=5000000-", "If-Range", `"old"`), http.StatusOK, ten)
	equal(t, "with the current tag", r.Get("/b", "Range", "bytes=5000000-", "If-None-Match", `"new"`).Status,
		http.StatusNotModified)
}

func TestSharedLifetimeIsNotPassedOnToBrowsers(t *testing.T) {
	t.Parallel()
	r := start(t, serving(ten, "Cache-Control", "s-maxage=86400", "Expires", "0"))
	equal(t, "Expires", r.Get("/a").Header.Get("Expires"), "0")
}

func TestIfRangeTakesOnlyASettledDate(t *testing.T) {
	t.Parallel()
	for age, want := range map[time.Duration]int{-time.Minute: http.StatusOK, time.Minute: http.StatusPartialContent} {
		date := time.Now().Add(-age).UTC().Format(http.TimeFormat)
		r := start(t, serving(ten, "Last-Modified", date))
		r.Get("/a")
		equal(t, fmt.Sprint("age ", age), r.Get("/a", "Range", "bytes=5-", "If-Range", date).Status, want)
	}
}

func TestColdHeadDescribesWhatGetWouldSend(t *testing.T) {
	t.Parallel()
	r := start(t, serving(ten))
	got := r.Do("HEAD", "/a", "Range", "bytes=5-", "Accept-Encoding", "gzip")
	equal(t, "status and length", fmt.Sprint(got.Status, " ", got.Header.Get("Content-Length")), "200 10")
	equal(t, "Cache-Status", got.CacheStatus(), "nearhit;fwd=uri-miss")
	equal(t, "coding asked for", r.Origin.Requests("/a")[0].Header.Get("Accept-Encoding"), "identity")

	r = start(t, serving(titles().Manifest(0), "Content-Type", "application/dash+xml"))
	equal(t, "length of what may be rewritten", r.Do("HEAD", "/a").Header.Get("Content-Length"), "")
}

func TestNoTransformKeepsAManifestsGzip(t *testing.T) {
	t.Parallel()
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = w.Write(titles().Manifest(0))
	_ = w.Close()
	got := start(t, serving(packed.Bytes(), "Content-Encoding", "gzip", "Cache-Control", "no-transform")).Get("/m.mpd")
	wantBody(t, got, http.StatusOK, packed.Bytes())
	equal(t, "coding", got.Header.Get("Content-Encoding"), "gzip")
}

func TestMaxForwardsAndVia(t *testing.T) {
	t.Parallel()
	r := start(t, serving(ten))
	equal(t, "with no hop left", r.Do("OPTIONS", "/a", "Max-Forwards", "0").Status, http.StatusNoContent)
	raw(t, r, "OPTIONS /a HTTP/1.0\r\nMax-Forwards: 5\r\n\r\n")
	passed := r.Origin.Requests("/a")[0].Header
	equal(t, "hops left", passed.Get("Max-Forwards"), "4")
	contains(t, "Via", passed.Get("Via"), "1.0 nearhit-")
}

func TestEachFormOfAManifestHasItsOwnTag(t *testing.T) {
	t.Parallel()
	r := start(t,
		serving(bytes.Replace(titles().Manifest(0), []byte("<Period"), []byte("<BaseURL>/a/</BaseURL><Period"), 1),
			"Etag", `"1"`),
		func(c *config) { c.AskForCMCD = true })
	before := r.Get("/m.mpd")
	r.Stop()
	r.Config.Origins = []string{"/x=" + r.Origin.URL + "/"}
	r.Run()
	equal(t, "status", r.Get("/x/m.mpd", "If-None-Match", before.Header.Get("Etag")).Status, http.StatusOK)
}

func TestFieldsNamedBesideCloseStayBehind(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		padding := strings.Repeat("x", 30_000*len(q.URL.RawQuery))
		fmt.Fprintf(conn,
			"HTTP/1.1 200 OK\r\nX-Pad: %s\r\nX-Hop: 1\r\nX-End: 2\r\nConnection: close, X-Hop\r\n\r\nbody", padding)
	})
	for _, path := range []string{"/short", "/long?1"} {
		got := r.Get(path).Header
		equal(t, path, got.Get("X-Hop")+got.Get("X-End"), "2")
	}
}

func TestCacheStatusSaysHitOnlyIfTheOriginWasNotAsked(t *testing.T) {
	t.Parallel()
	r := start(t, serving(noise(1, 3<<20), "Etag", `"1"`), func(c *config) { c.MaxObjectBytes = 1 << 20 })
	r.Get("/a", "Range", "bytes=0-2097151") // too long for one piece
	for _, want := range []string{"nearhit;fwd=partial", "nearhit;hit"} {
		equal(t, "a range over three slices", r.Get("/a", "Range", "bytes=5-").CacheStatus(), want)
	}

	var failing atomic.Bool
	r = start(t, func(w http.ResponseWriter, q *http.Request) {
		if failing.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		titles().ServeHTTP(w, q)
	}, func(c *config) { c.Policy = "lower" })
	r.Get(synth.ManifestPath(0))
	r.Warm(segment(1, 3))
	failing.Store(true)
	equal(t, "a stand-in", r.Get(segment(1, 0)).CacheStatus(), "nearhit;fwd=uri-miss;fwd-status=503;detail=virtual")
}

func TestFieldsDescribeTheBytesThatAreSent(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		w.Header()["Content-Encoding"], w.Header()["Etag"], w.Header()["Content-Digest"] = []string{"gzip", "br"},
			[]string{`"1"`}, []string{"x"}
		w.Header().Set("Content-Language", "en")
		if q.URL.Path == "/copy" {
			w.WriteHeader(http.StatusNonAuthoritativeInfo)
		}
		_, _ = w.Write(ten)
	})
	whole := r.Get("/a").Header
	equal(t, "of the whole", whole.Get("Content-Encoding")+"; "+whole.Get("Content-Digest"), "gzip, br; x")
	equal(t, "digest of a range", r.Get("/a", "Range", "bytes=5-").Header.Get("Content-Digest"), "")
	got := r.Get("/copy", "If-None-Match", `"1"`)
	equal(t, "a 203 that the viewer has",
		fmt.Sprint(got.Status, got.Header.Get("Content-Language"), got.Header.Get("Content-Encoding")), "304")
}
