package edge_test

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func TestOriginGetsItsHostAndHeaders(t *testing.T) {
	t.Parallel()
	other := edgetest.NewOrigin(t, serving(ten))
	r := start(t, serving([]byte("#EXTM3U\n#EXTINF:2,\nhttps://bucket.example/1.ts\n#EXT-X-ENDLIST\n")),
		func(c *config) {
			c.OriginHosts = []string{c.Origins[0] + "=bucket.example"}
			c.OriginHeaders = []string{c.Origins[0] + "=X-Key: a=b", "Referer: https://site.example/"}
			c.Origins = append(c.Origins, "/other="+other.URL)
		})
	contains(t, "a URL with that host, in any scheme", string(r.Get("/v.m3u8", "X-Key", "the viewer's").Body),
		"\n/1.ts\n")
	r.Get("/other/a")
	for origin, want := range map[*edgetest.Origin]string{
		r.Origin: "bucket.example [a=b]",
		other:    strings.TrimPrefix(other.URL, "http://") + " []",
	} {
		q := origin.Requests("/")[0]
		equal(t, "host and key", fmt.Sprint(q.Host, " ", q.Header["X-Key"]), want)
		equal(t, "the header for all", q.Referer(), "https://site.example/")
	}
}

func TestRedirectsAreFollowedOnlyToListedHosts(t *testing.T) {
	t.Parallel()
	listed, stranger := edgetest.NewOrigin(t, serving(ten)), edgetest.NewOrigin(t, serving(ten))
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		http.Redirect(w, q, map[string]string{"/1.ts": listed.URL, "/2.ts": stranger.URL}[q.URL.Path]+"/there.ts",
			http.StatusFound)
	}, func(c *config) {
		c.RedirectHosts, c.OriginHeaders = []string{strings.TrimPrefix(listed.URL, "http://")}, []string{"X-Key: k"}
	})
	wantBody(t, r.Get("/1.ts", "Cookie", "a=b"), 200, ten)
	equal(t, "again", r.Get("/1.ts").CacheStatus(), "nearhit;hit")
	got := listed.Requests("/")[0].Header
	equal(t, "credentials that the other host got", got.Get("Cookie")+got.Get("X-Key"), "")
	equal(t, "an unlisted host", r.Get("/2.ts").Status, 302)
	equal(t, "requests to it", len(stranger.Requests("/")), 0)
}

func TestOriginsAreReachedThroughAProxy(t *testing.T) {
	t.Parallel()
	secure := httptest.NewTLSServer(serving(ten))
	defer secure.Close()
	proxy := edgetest.NewOrigin(t, http.HandlerFunc(func(w http.ResponseWriter, q *http.Request) {
		if q.Method != http.MethodConnect {
			serving([]byte(q.RequestURI))(w, q)
			return
		}
		far, err := net.Dial("tcp", secure.Listener.Addr().String())
		if err != nil {
			return
		}
		near, _, _ := w.(http.Hijacker).Hijack()
		_, _ = io.WriteString(near, "HTTP/1.1 200 OK\r\n\r\n")
		go func() { _, _ = io.Copy(far, near); far.Close() }()
		go func() { _, _ = io.Copy(near, far); near.Close() }()
	}))
	r := start(t, nil, func(c *config) {
		c.Origins = append(c.Origins, "/secure="+secure.URL)
		c.OriginProxy = strings.Replace(proxy.URL, "//", "//user:word@", 1)
		c.OriginRoots = x509.NewCertPool()
		c.OriginRoots.AddCert(secure.Certificate())
	})
	wantBody(t, r.Get("/a?b=%2F"), 200, []byte(r.Origin.URL+"/a?b=%2F"))
	wantBody(t, r.Get("/secure/a"), 200, ten)
	equal(t, "tunnels", len(proxy.Requests(secure.Listener.Addr().String())) > 0, true)
	for _, q := range proxy.Requests("") {
		equal(t, "its credentials", q.Header.Get("Proxy-Authorization"), "Basic dXNlcjp3b3Jk")
	}
}

func TestBadOriginSettingsNameTheirFlag(t *testing.T) {
	t.Parallel()
	r := start(t, nil)
	for flag, spoil := range map[string]func(*config){
		"--origin-host":      func(c *config) { c.OriginHosts = []string{"http://unknown.example=a"} },
		"--origin-header":    func(c *config) { c.OriginHeaders = []string{"no colon"} },
		"--origin-proxy":     func(c *config) { c.OriginProxy = "proxy:3128" },
		"--follow-redirects": func(c *config) { c.RedirectHosts = []string{"https://a.example/"} },
	} {
		c := r.Config
		spoil(&c)
		contains(t, "the error", fmt.Sprint(c.Check()), flag)
	}
}

func TestOneFailingURLLeavesItsOriginInUse(t *testing.T) {
	t.Parallel()
	fallback := edgetest.NewOrigin(t, serving(ten))
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if q.URL.Path == "/broken" {
			panic(http.ErrAbortHandler)
		}
		serving(ten)(w, q)
	}, func(c *config) { c.Origins[0] = "/=" + c.Origins[0] + "," + fallback.URL })
	for i := range 5 {
		wantBody(t, r.Get(fmt.Sprint("/broken?try=", i)), 200, ten)
	}
	r.Get("/sound")
	equal(t, "requests to the first origin", len(r.Origin.Requests("/sound")), 1)
}

func TestStalledReaderHoldsUpNobodyAndCanGoOn(t *testing.T) {
	t.Parallel()
	film, joined := noise(1, 40<<20), make(chan struct{})
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if q.Header.Get("Range") != "" {
			serving(film, "Etag", `"1"`)(w, q)
			return
		}
		w.Header().Set("Etag", `"1"`)
		_, _ = w.Write(film[:5000]) // of unknown length, so that it is found too large only on the way
		w.(http.Flusher).Flush()
		<-joined
		_, _ = w.Write(film[5000:])
	}, func(c *config) { c.MaxObjectBytes, c.ViewerTimeout = 1<<20, time.Hour })
	stalled, err := r.Open("GET", "/film.mp4")
	if err != nil {
		t.Fatal(err)
	}
	defer stalled.Body.Close()
	quick, err := r.Open("GET", "/film.mp4")
	if err != nil {
		t.Fatal(err)
	}
	defer quick.Body.Close()
	close(joined)
	contains(t, "the second", quick.Header.Get("Cache-Status"), "collapsed")
	for _, body := range []io.Reader{quick.Body, stalled.Body} {
		got, err := io.ReadAll(body)
		wantBody(t, reply{Status: 200, Body: got, Err: err}, 200, film)
	}
}

func TestIdleAndSilentConnectionsKeepNobodyOut(t *testing.T) {
	t.Parallel()
	r := start(t, serving(ten), func(c *config) { c.ViewerTimeout = 300 * time.Millisecond })
	began := raw(t, r, "GET /a HTTP/1.1\r\nHost: a\r\n\r\n") // returns when the edge closes
	contains(t, "before it fell idle", began, string(ten))
	edgetest.Eventually(t, "its place to be free", func() bool { return r.Status().Connections == 0 })

	certified := httptest.NewTLSServer(nil)
	defer certified.Close()
	r = start(t, serving(ten), func(c *config) {
		c.MaxConnections, c.ViewerTimeout, c.TLS = 1, time.Hour, &tls.Config{Certificates: certified.TLS.Certificates}
	})
	r.PlainURL = strings.TrimPrefix(r.URL, "https://")
	holder := dial(t, r, "")
	edgetest.Eventually(t, "the limit", func() bool { return r.Status().Connections == 1 })
	for range 100 { // each would hold up an accept loop that waited for it
		dial(t, r, "")
	}
	holder.Close()
	r.Client = certified.Client()
	edgetest.Eventually(t, "a viewer to get in", func() bool { return r.Do("GET", "/a").Status == 200 })
}
