package edge_test

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func TestLifetimeIsGuessedOnlyForMedia(t *testing.T) {
	t.Parallel()
	segmentBytes := string(titles().Segment(synth.Label{}))
	objects := map[string]struct {
		contentType, body string
		fetches           int
	}{
		"/licence":     {"application/octet-stream", string(noise(1, 32)), 2},
		"/key.ts":      {"video/mp2t", string(noise(1, 16)), 2},
		"/now":         {"text/plain", "2030-05-06T12:00:00Z", 2},
		"/whoami.json": {"application/json", `{"user": "ada"}`, 2},
		"/poster.jpg":  {"image/jpeg", string(noise(1, 500)), 1},
		"/chunk":       {"application/octet-stream", segmentBytes, 1},
		"/sealed.ts":   {"application/octet-stream", string(noise(1, 1888)), 1},
	}
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		serving([]byte(objects[q.URL.Path].body), "Content-Type", objects[q.URL.Path].contentType)(w, q)
	}, func(c *config) { c.DefaultLifetimePaths = regexp.MustCompile(`\.jpg$`) })
	for path, o := range objects {
		for range 2 {
			wantBody(t, r.Get(path), 200, []byte(o.body))
		}
		equal(t, "fetches of "+path, len(r.Origin.Requests(path)), o.fetches)
	}
}

func TestUnnamedLivePlaylistIsKnownByItsContent(t *testing.T) {
	t.Parallel()
	r := start(t, serving([]byte(livePlaylist(0, 3)), "Content-Type", "text/plain", "Cache-Control", "max-age=600"))
	equal(t, "its lifetime", r.Get("/get.php?channel=4").Header.Get("Cache-Control"), "max-age=1")
}

func TestResponseThatRepeatsAnIgnoredTokenIsNotShared(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		token := q.URL.Query().Get("t")
		w.Header().Set("Cache-Control", "max-age=600")
		switch q.URL.Path {
		case "/query.m3u8":
			_, _ = fmt.Fprintf(w, "#EXTM3U\n#EXTINF:2,\n1.ts?t=%s\n#EXT-X-ENDLIST\n", token)
		case "/path.m3u8":
			_, _ = fmt.Fprintf(w, "#EXTM3U\n#EXTINF:2,\n/%s/1.ts\n#EXT-X-ENDLIST\n", token)
		case "/steering.json":
			_, _ = fmt.Fprintf(w, `{"user": %q}`, token)
		case "/moved.ts":
			http.Redirect(w, q, "/there.ts?t="+token, http.StatusFound)
		case "/tagged.ts":
			serving(ten, "X-Session", token)(w, q)
		}
	}, func(c *config) { c.IgnoredParameters = []string{"t"} })
	for _, path := range []string{"/query.m3u8", "/path.m3u8", "/steering.json", "/moved.ts", "/tagged.ts"} {
		for _, token := range []string{"first-token", "second-token"} {
			got := r.Get(path + "?t=" + token)
			contains(t, path, fmt.Sprint(got.Header, string(got.Body)), token)
		}
	}
}

func TestSecretsReachNeitherLogsNorDisk(t *testing.T) {
	t.Parallel()
	logs, err := os.Create(filepath.Join(t.TempDir(), "logs"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { logs.Close() })
	const signed = "/exp=9~hmac=s3cr3t"
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		q.URL.Path = strings.TrimPrefix(q.URL.Path, signed)
		switch q.URL.Path {
		case synth.ManifestPath(0):
			serving(bytes.ReplaceAll(titles().Manifest(0), []byte(".m4s"), []byte(".m4s?u=s3cr3t")), "Cache-Control",
				"private, no-store")(w, q)
		case segment(2, 0):
			panic(http.ErrAbortHandler)
		default:
			w.Header().Set("Vary", "Cookie")
			titles().ServeHTTP(w, q)
		}
	}, func(c *config) {
		c.AccessLog, c.Logger = logs, slog.New(slog.NewTextHandler(logs, &slog.HandlerOptions{Level: slog.LevelDebug}))
	})
	for _, path := range []string{synth.ManifestPath(0), segment(0, 0), segment(1, 1), segment(2, 0)} {
		r.Get(signed+path+"?u=s3cr3t", "Cookie", "id=s3cr3t")
	}
	seen := fmt.Sprint(r.Decisions(3, everything), string(r.Get(r.AdminURL+"/api/v1/titles").Body))
	r.Stop()
	for _, dir := range []string{r.Config.DataDir, filepath.Dir(logs.Name())} {
		_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
			if data, _ := os.ReadFile(path); bytes.Contains(data, []byte("s3cr3t")) {
				t.Errorf("%s has the secret", path)
			}
			return nil
		})
	}
	r.Run()
	contains(t, "the admin routes", seen, "title-0")
	equal(t, "the admin routes have the secret", strings.Contains(seen, "s3cr3t"), false)
}

func TestFieldsWithUnderscoresStayBehindUnlessWanted(t *testing.T) {
	t.Parallel()
	for wanted, value := range map[bool]string{false: "", true: "elsewhere"} {
		r := start(t, serving(ten), func(c *config) { c.PassUnderscores = wanted })
		r.Get("/a", "X_Original_Url", "elsewhere")
		equal(t, "the field", r.Origin.Requests("/a")[0].Header.Get("X_Original_Url"), value)
	}
}

func TestStoredRefusalLocksOutNobodyElse(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		if q.Header.Get("Cookie") == "" {
			w.WriteHeader(http.StatusForbidden)
		}
	})
	equal(t, "without a cookie", r.Get("/page").Status, 403)
	equal(t, "with one", r.Get("/page", "Cookie", "a=b").Status, 200)
}

func TestWhatDescribesOneRequestIsNotReplayed(t *testing.T) {
	t.Parallel()
	var asked atomic.Int32
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		asked.Add(1)
		if q.Header.Get("Origin") != "" {
			w.Header().Set("Access-Control-Allow-Origin", "*")
		}
		w.Header().Set("CMSD-Dynamic", `"cdn";etp=90000`)
		w.Header().Set("Cache-Control", "max-age=600")
		_, _ = io.WriteString(w, "a body")
	})
	r.Get("/a")
	for range 3 {
		got := r.Get("/a", "Origin", "https://page.example")
		equal(t, "CORS after a native player", got.Header.Get("Access-Control-Allow-Origin"), "*")
		equal(t, "another hop's throughput", got.Header.Get("CMSD-Dynamic"), "")
	}
	equal(t, "fetches", asked.Load(), 2)
}

func TestUncachedTitleIsExplainedAndItsSettingCuresIt(t *testing.T) {
	t.Parallel()
	all := regexp.MustCompile(`^/title-`)
	for _, c := range []struct {
		field, value, reason, flag string
		cure                       func(*config)
	}{
		{"Set-Cookie", "route=b", "set-cookie", "--ignore-set-cookie", func(c *config) { c.IgnoreSetCookie = all }},
		{
			"CDN-Cache-Control", "no-store", "private", "--ignore-cache-control",
			func(c *config) { c.IgnoreCacheControl = all },
		},
	} {
		origin := http.HandlerFunc(func(w http.ResponseWriter, q *http.Request) {
			w.Header().Set(c.field, c.value)
			titles().ServeHTTP(w, q)
		})
		logs, _ := os.Create(filepath.Join(t.TempDir(), "logs"))
		t.Cleanup(func() { logs.Close() })
		r := edgetest.Start(t, origin, func(c *config) { c.Logger = slog.New(slog.NewTextHandler(logs, nil)) })
		r.Get(synth.ManifestPath(0))
		d := r.Decision(r.Get(segment(0, 0)))
		logged, _ := os.ReadFile(logs.Name())
		equal(t, "the record", d.NotStored, c.reason)
		contains(t, "explain", string(r.Get(fmt.Sprint(r.AdminURL, "/api/v1/decisions/", d.ID)).Body), c.flag)
		contains(t, "the log", string(logged), c.flag)
		equal(t, "the metric counts it",
			regexp.MustCompile(`not_stored_total\{reason="`+c.reason+`"\} [1-9]`).Match(
				r.Get(r.AdminURL+"/metrics").Body), true)

		r = edgetest.Start(t, origin, c.cure)
		r.Get(segment(0, 0))
		got := r.Get(segment(0, 0))
		equal(t, "with the setting", got.CacheStatus()+got.Header.Get("Set-Cookie"), "nearhit;hit")
	}
}

func TestPageForOneViewerDoesNotStandInForAnother(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		switch who := q.Header.Get("X-Auth"); {
		case q.URL.Path == "/v.m3u8":
			_, _ = fmt.Fprintf(w, "#EXTM3U\n#EXTINF:2,\n1.ts?lang=en&token=of-%s\n#EXT-X-ENDLIST\n", q.UserAgent())
		case who == "ada":
			w.Header().Set("Cache-Control", "max-age=0")
			_, _ = io.WriteString(w, who)
		default:
			w.WriteHeader(http.StatusInternalServerError)
		}
	})
	r.Get("/page", "X-Auth", "ada")
	equal(t, "while the origin fails", r.Get("/page", "X-Auth", "bo").Status, 500)
	for _, who := range []string{"ada", "bo"} {
		contains(t, "a playlist with a token of its own making",
			string(r.Get("/v.m3u8?lang=en", "User-Agent", who).Body), "of-"+who)
	}
}
