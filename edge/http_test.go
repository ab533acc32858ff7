package edge_test

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/nearhit/nearhit/internal/test/edgetest"
)

var ten = []byte("0123456789")

func TestWhatIsStored(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		response, request []string
		fetches           int
	}{
		"nothing said":        {nil, nil, 1},
		"max-age":             {[]string{"Cache-Control", "max-age=60"}, nil, 1},
		"s-maxage wins":       {[]string{"Cache-Control", "max-age=60, s-maxage=0"}, nil, 2},
		"no-store":            {[]string{"Cache-Control", "No-Store"}, nil, 2},
		"private":             {[]string{"Cache-Control", "private, max-age=60"}, nil, 2},
		"no-cache":            {[]string{"Cache-Control", "no-cache"}, nil, 2},
		"expired":             {[]string{"Expires", "Thu, 01 Jan 2015 00:00:00 GMT"}, nil, 2},
		"bad Expires":         {[]string{"Expires", "0"}, nil, 2},
		"older than its life": {[]string{"Cache-Control", "max-age=60", "Age", "61"}, nil, 2},
		"Set-Cookie":          {[]string{"Set-Cookie", "a=b"}, nil, 2},
		"Vary *":              {[]string{"Vary", "*"}, nil, 2},
		"Authorization": {
			[]string{"Cache-Control", "max-age=60", "Content-Type", "text/plain"},
			[]string{"Authorization", "x"},
			2,
		},
		"Authorization, video": {
			[]string{"Cache-Control", "max-age=60", "Vary", "Authorization"},
			[]string{"Authorization", "x"},
			1,
		},
		"Authorization, public": {[]string{"Cache-Control", "public, max-age=60"}, []string{"Authorization", "x"}, 1},
		"request no-store":      {nil, []string{"Cache-Control", "no-store"}, 2},
		"request no-cache":      {nil, []string{"Cache-Control", "no-cache"}, 2},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := start(t, serving(ten, c.response...))
			for range 2 {
				wantBody(t, r.Get("/a", c.request...), 200, ten)
			}
			equal(t, "fetches", len(r.Origin.Requests("/a")), c.fetches)
		})
	}
}

func TestCacheStatusAndAge(t *testing.T) {
	t.Parallel()
	r := start(t, serving(ten, "Cache-Control", "max-age=600", "Age", "100", "Cache-Status", "upstream;hit"))
	equal(t, "miss", r.Get("/a").CacheStatus(), "upstream;hit, nearhit;fwd=uri-miss;stored")
	hit := r.Get("/a")
	equal(t, "hit", hit.CacheStatus(), "upstream;hit, nearhit;hit")
	if age := hit.Header.Get("Age"); len(age) != 3 || age < "100" {
		t.Errorf("Age is %q", age)
	}
	equal(t, "only-if-cached", r.Get("/b", "Cache-Control", "only-if-cached").Status, 504)
	equal(t, "fetches of /b", len(r.Origin.Requests("/b")), 0)
}

func TestRevalidation(t *testing.T) {
	t.Parallel()
	var version atomic.Int32
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		serving(fmt.Appendf(nil, "v%d", version.Load()), "Etag", fmt.Sprintf(`"%d"`, version.Load()), "Cache-Control",
			"max-age=0")(w, q)
	})
	r.Get("/a")
	confirmed := r.Get("/a")
	wantBody(t, confirmed, 200, []byte("v0"))
	equal(t, "status", confirmed.CacheStatus(), "nearhit;fwd=stale;fwd-status=304")
	version.Add(1)
	wantBody(t, r.Get("/a"), 200, []byte("v1"))
}

func TestConditionsAreAnsweredColdAndWarm(t *testing.T) {
	t.Parallel()
	const date = "Thu, 01 Jan 2015 00:00:00 GMT"
	r := start(t, serving(ten, "Etag", `"a"`, "Last-Modified", date))
	for i, c := range []struct {
		fields []string
		status int
		body   string
	}{
		{[]string{"If-None-Match", `"x", W/"a"`}, 304, ""},
		{[]string{"If-None-Match", `"x"`, "If-Modified-Since", date}, 200, "0123456789"},
		{[]string{"If-Modified-Since", date}, 304, ""},
		{[]string{"If-Match", `"x"`}, 412, ""},
		{[]string{"If-Range", `"a"`, "Range", "bytes=8-"}, 206, "89"},
		{[]string{"If-Range", `"old"`, "Range", "bytes=8-"}, 200, "0123456789"},
	} {
		for range 2 {
			wantBody(t, r.Get(fmt.Sprint("/", i), c.fields...), c.status, []byte(c.body))
		}
		wantBody(t, r.Get(fmt.Sprint("/", i)), 200, ten)
	}
}

func TestRangeArithmetic(t *testing.T) {
	t.Parallel()
	for name, origin := range map[string]http.HandlerFunc{
		"origin with ranges": serving(ten),
		"origin without":     func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(ten) },
		"origin with chunks": func(w http.ResponseWriter, _ *http.Request) {
			w.(http.Flusher).Flush()
			_, _ = w.Write(ten)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, origin)
			for i, c := range []struct {
				spec               string
				status             int
				body, contentRange string
			}{
				{"0-0", 206, "0", "bytes 0-0/10"},
				{"5-", 206, "56789", "bytes 5-9/10"},
				{"-3", 206, "789", "bytes 7-9/10"},
				{"5-99", 206, "56789", "bytes 5-9/10"},
				{"10-", 416, "", "bytes */10"},
				{"0-1,4-5", 200, "0123456789", ""},
				{"5-2", 200, "0123456789", ""},
			} {
				for range 2 {
					got := r.Get(fmt.Sprint("/", i), "Range", "bytes="+c.spec)
					wantBody(t, got, c.status, []byte(c.body))
					equal(t, c.spec, got.Header.Get("Content-Range"), c.contentRange)
				}
				wantBody(t, r.Get(fmt.Sprint("/", i)), 200, ten)
			}
		})
	}
}

func TestLargeFileIsCachedInSlices(t *testing.T) {
	t.Parallel()
	film, recut := noise(1, 5<<20+17), noise(2, 5<<20+17)
	var changed atomic.Bool
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		switch {
		case q.URL.Path == "/untagged.mp4":
			serving(film)(w, q)
		case changed.Load():
			serving(recut, "Etag", `"2"`)(w, q)
		default:
			serving(film, "Etag", `"1"`)(w, q)
		}
	}, func(c *config) { c.MaxObjectBytes = 2 << 20 })
	for range 2 {
		wantBody(t, r.Get("/film.mp4", "Range", "bytes=2000000-2200000"), 206, film[2000000:2200001])
	}
	equal(t, "fetches of a range with two ends", len(r.Origin.Requests("/film")), 1)
	for range 2 {
		wantBody(t, r.Get("/film.mp4", "Range", "bytes=4200000-"), 206, film[4200000:])
	}
	equal(t, "and of two slices", len(r.Origin.Requests("/film")), 3)
	wantBody(t, r.Get("/film.mp4", "Range", "bytes=-100"), 206, film[len(film)-100:])
	equal(t, "past the end", r.Get("/film.mp4", "Range", "bytes=9000000-").Status, 416)
	wantBody(t, r.Get("/film.mp4", "Range", "bytes=5-9", "If-Range", `"0"`), 200, film)
	wantBody(t, r.Get("/untagged.mp4", "Range", "bytes=5-3000000"), 206, film[5:3000001])
	wantBody(t, r.Get("/untagged.mp4", "Range", "bytes=5-9", "If-Range", `"0"`), 200, film)

	r.Get("/other.mp4", "Range", "bytes=5242880-")
	changed.Store(true)
	mixed := r.Do("GET", "/other.mp4", "Range", "bytes=5-")
	if mixed.Err == nil && !bytes.Equal(mixed.Body, recut[5:]) {
		t.Error("slices of two versions were passed off as one")
	}
	wantBody(t, r.Get("/other.mp4", "Range", "bytes=5-"), 206, recut[5:])
}

func TestHead(t *testing.T) {
	t.Parallel()
	r := start(t, serving(ten))
	for range 2 {
		head := r.Do("HEAD", "/a")
		wantBody(t, head, 200, nil)
		equal(t, "length", head.Header.Get("Content-Length"), "10")
		wantBody(t, r.Get("/a"), 200, ten)
	}
	equal(t, "fetches", len(r.Origin.Requests("/a")), 2)
}

func TestVary(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		serving([]byte("in "+q.Header.Get("Accept-Language")), "Vary", "accept-language")(w, q)
	})
	for _, language := range []string{"en", "no", "en", "no"} {
		wantBody(t, r.Get("/a", "Accept-Language", language), 200, []byte("in "+language))
	}
	equal(t, "fetches", len(r.Origin.Requests("/a")), 2)
}

func echoTarget(w http.ResponseWriter, q *http.Request) { _, _ = io.WriteString(w, q.RequestURI) }

func TestTargetsAreForwardedByteForByte(t *testing.T) {
	t.Parallel()
	r := start(t, echoTarget)
	for _, target := range []string{
		"/a//b/x%2By%2Fz%3D/s.m4s", "//a/./b/../c?", "/a?b=%2f&&c=+;d", "/a|{b}^",
		"/s?sig=" + strings.Repeat("x", 12000),
	} {
		contains(t, "response", raw(t, r, "GET "+target+" HTTP/1.0\r\n\r\n"), target[:min(len(target), 100)])
		equal(t, "fetches of "+target[:6], len(r.Origin.Requests(target)), 1)
	}
	contains(t, "too long", raw(t, r, "GET /"+strings.Repeat("x", 17000)+" HTTP/1.1\r\nHost: a\r\n\r\n"), " 431 ")
}

func TestCacheKey(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) { serving([]byte(q.RequestURI))(w, q) },
		func(c *config) { c.IgnoredParameters = []string{"token"} })
	for _, c := range [][2]string{
		{"/s?v=1", "/s?v=1"}, {"/s?v=2", "/s?v=2"},
		{"/t?token=a", "/t?token=a"}, {"/t?token=b", "/t?token=a"},
		{"/u?a=%2F&CMCD=bl%3D100&b", "/u?a=%2F&b"}, {"/u?a=%2F&CMCD=bl%3D200&b", "/u?a=%2F&b"},
	} {
		wantBody(t, r.Get(c[0]), 200, []byte(c[1]))
	}
	equal(t, "fetches", len(r.Origin.Requests("/")), 4)
}

func TestFieldsOnTheWay(t *testing.T) {
	t.Parallel()
	r := start(t, serving(ten, "Connection", "X-Hop", "X-Hop", "1", "Keep-Alive", "timeout=1", "X-Kept", "1",
		"Set-Cookie", "a=1", "Set-Cookie", "b=2"))
	got := r.Get(r.PlainURL+"/a", "Connection", "X-Mine", "X-Mine", "1", "Proxy-Authorization", "x", "X-Forwarded-Host",
		"evil.test", "CMCD-Request", "bl=1", "Cookie", "c=3; d")
	equal(t, "response",
		fmt.Sprint(got.Header["X-Hop"], got.Header["Keep-Alive"], got.Header["X-Kept"], got.Header["Set-Cookie"]),
		"[] [] [1] [a=1 b=2]")
	sent := r.Origin.Requests("/a")[0].Header
	for _, name := range []string{"X-Mine", "Proxy-Authorization", "X-Forwarded-Host", "CMCD-Request"} {
		equal(t, name, sent.Get(name), "")
	}
	equal(t, "Cookie", sent.Get("Cookie"), "c=3; d")
	equal(t, "X-Forwarded-For", sent.Get("X-Forwarded-For"), "127.0.0.1")
	equal(t, "a loop", r.Get("/b", "Via", sent.Get("Via")).Status, 508)
}

func TestRedirectsAndErrorsPassAndAreNotStored(t *testing.T) {
	t.Parallel()
	var published atomic.Bool
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		switch {
		case q.URL.Path == "/moved":
			http.Redirect(w, q, "http://"+q.Host+"/new?a=%2F", http.StatusFound)
		case !published.Load():
			http.NotFound(w, q)
		}
	})
	equal(t, "Location", r.Get("/moved").Header.Get("Location"), "/new?a=%2F")
	equal(t, "too early", r.Get("/next").Status, 404)
	published.Store(true)
	equal(t, "published", r.Get("/next").Status, 200)
}

func TestUnsafeMethodInvalidates(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) { _, _ = io.Copy(w, q.Body) })
	r.Get("/a")
	contains(t, "POST", raw(t, r, "POST /a HTTP/1.0\r\nContent-Length: 5\r\n\r\nhello"), "\r\n\r\nhello")
	contains(t, "after it", r.Get("/a").CacheStatus(), "uri-miss")
}

func TestCORS(t *testing.T) {
	t.Parallel()
	passed := start(t, serving(ten, "Access-Control-Allow-Origin", "*")).Get("/a", "Origin", "https://a.test")
	equal(t, "the origin's", fmt.Sprint(passed.Header["Access-Control-Allow-Origin"]), "[*]")
	contains(t, "exposed", passed.Header.Get("Access-Control-Expose-Headers"), "Cache-Status")

	r := start(t, serving(ten, "Access-Control-Allow-Origin", "*"), func(c *config) {
		c.CORSOrigins = []string{"https://a.test"}
	})
	preflight := r.Do("OPTIONS", "/a", "Origin", "https://a.test", "Access-Control-Request-Method", "GET",
		"Access-Control-Request-Headers", "cmcd-request")
	equal(t, "preflight",
		fmt.Sprint(preflight.Status, preflight.Header["Access-Control-Allow-Headers"], len(r.Origin.Requests("/"))),
		"204 [cmcd-request] 0")
	equal(t, "a stranger", r.Get("/a", "Origin", "https://b.test").Header.Get("Access-Control-Allow-Origin"), "")
	r.Origin.Kill()
	failed := r.Get("/b", "Origin", "https://a.test")
	equal(t, "an error", fmt.Sprint(failed.Status, failed.Header["Access-Control-Allow-Origin"], failed.Header["Vary"]),
		"502 [https://a.test] [Origin]")
}

func TestViewersShareOneFetchAsItArrives(t *testing.T) {
	t.Parallel()
	body, rest := noise(1, 5<<20), make(chan struct{})
	r := start(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "video/mp4")
		w.Header().Set("Content-Length", fmt.Sprint(len(body)))
		_, _ = w.Write(body[:1000])
		w.(http.Flusher).Flush()
		<-rest
		_, _ = w.Write(body[1000:])
	})
	var open [2]*http.Response
	for i := range open {
		var err error
		if open[i], err = r.Open("GET", "/a"); err != nil { //nolint:bodyclose // closed below
			t.Fatal(err)
		}
		if _, err := io.ReadFull(open[i].Body, make([]byte, 1000)); err != nil {
			t.Fatal(err)
		}
	}
	open[0].Body.Close()
	defer open[1].Body.Close()
	close(rest)
	got, err := io.ReadAll(open[1].Body)
	wantBody(t, reply{Status: 200, Body: got, Err: err}, 200, body[1000:])
	contains(t, "second", open[1].Header.Get("Cache-Status"), "collapsed")
	equal(t, "fetches", len(r.Origin.Requests("/a")), 1)
}

func TestPrivateResponseIsNotSharedInFlight(t *testing.T) {
	t.Parallel()
	release := make(chan struct{})
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		<-release
		serving([]byte(q.Header.Get("Cookie")), "Cache-Control", "private")(w, q)
	})
	var viewers sync.WaitGroup
	for i := range 8 {
		viewers.Go(func() {
			wantBody(t, r.Apart().Do("GET", "/me", "Cookie", fmt.Sprint("u=", i)), 200, fmt.Append(nil, "u=", i))
		})
	}
	edgetest.Eventually(t, "all to wait", func() bool { return r.Status().Connections == 8 })
	close(release)
	viewers.Wait()
}

func TestPipelinedRequestsAreAnsweredInOrder(t *testing.T) {
	t.Parallel()
	r := start(t, echoTarget)
	got := raw(t, r,
		"HEAD /0 HTTP/1.1\r\nHost: a\r\n\r\nGET /one HTTP/1.1\r\nHost: a\r\n\r\nGET /two HTTP/1.1\r\nHost: a\r\n"+
			"Connection: close\r\n\r\n")
	parts := strings.Split(got, "HTTP/1.1 200 OK")
	if len(parts) != 4 || !strings.HasSuffix(parts[2], "/one") || !strings.HasSuffix(parts[3], "/two") {
		t.Errorf("got %q", got)
	}
}

func TestHTTP10GetsNoChunks(t *testing.T) {
	t.Parallel()
	body := bytes.Repeat(ten, 5000)
	r := start(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(body) })
	head, got, _ := strings.Cut(raw(t, r, "GET /a HTTP/1.0\r\n\r\n"), "\r\n\r\n")
	if got != string(body) || strings.Contains(head, "chunked") {
		t.Errorf("got %d bytes after %q", len(got), head)
	}
}

func TestRoutesAndFailover(t *testing.T) {
	t.Parallel()
	named := func(name string) *edgetest.Origin {
		return edgetest.NewOrigin(t, http.HandlerFunc(func(w http.ResponseWriter, q *http.Request) {
			_, _ = io.WriteString(w, name+q.RequestURI)
		}))
	}
	first, spare, live, tv, stranger := named("first"), named("spare"), named("live"), named("tv"), named("stranger")
	r := edgetest.StartBefore(t, first, func(c *config) {
		c.Origins = []string{first.URL + "," + spare.URL, "/live=" + live.URL + "/v2", "tv.test=" + tv.URL}
	})
	wantBody(t, r.Get("/a"), 200, []byte("first/a"))
	wantBody(t, r.Get("/live/a"), 200, []byte("live/v2/a"))
	wantBody(t, r.Get("/a", "Host", "TV.test:80"), 200, []byte("tv/a"))
	contains(t, "climbing", raw(t, r, "GET /live/%2e%2e/secret HTTP/1.0\r\n\r\n"), " 400 ")
	wantBody(t, r.Get("/b", "Host", stranger.Listener.Addr().String()), 200, []byte("first/b"))
	contains(t, "absolute form", raw(t, r, "GET "+stranger.URL+"/c HTTP/1.0\r\n\r\n"), "first/c")
	equal(t, "requests to a host that is no origin", len(stranger.Requests("/")), 0)
	first.Kill()
	wantBody(t, r.Get("/d"), 200, []byte("spare/d"))
}

func TestHTTPSOnBothSides(t *testing.T) {
	t.Parallel()
	body := noise(1, 300_000)
	origin := httptest.NewTLSServer(serving(body))
	defer origin.Close()
	roots := x509.NewCertPool()
	roots.AddCert(origin.Certificate())
	untrusting := start(t, nil, func(c *config) { c.Origins = []string{origin.URL} })
	equal(t, "an unknown certificate", untrusting.Get("/a").Status, 502)

	r := start(t, nil, func(c *config) {
		c.Origins = []string{origin.URL}
		c.OriginRoots = roots
		c.TLS = &tls.Config{Certificates: origin.TLS.Certificates}
	})
	r.Client = origin.Client()
	for range 3 { // from the origin, the file and memory
		wantBody(t, r.Get("/a"), 200, body)
	}
}
