package edge_test

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func TestBrokenResponseIsNeitherStoredNorPassedOffAsWhole(t *testing.T) {
	t.Parallel()
	body := noise(1, 1000)
	for _, name := range []string{"cut with a length", "cut in chunks", "stalled", "cut, for HTTP/1.0"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var healed atomic.Bool
			r := start(t, func(w http.ResponseWriter, q *http.Request) {
				if healed.Load() {
					serving(body)(w, q)
					return
				}
				if name == "cut with a length" {
					w.Header().Set("Content-Length", "1000")
				}
				_, _ = w.Write(body[:400])
				w.(http.Flusher).Flush()
				if name == "stalled" {
					<-q.Context().Done()
				}
				panic(http.ErrAbortHandler)
			}, func(c *config) { c.OriginTimeout = 2 * time.Second })
			var err error
			if strings.HasSuffix(name, "1.0") {
				_, err = io.ReadAll(dial(t, r, "GET /a.m4s HTTP/1.0\r\n\r\n"))
			} else {
				err = r.Do("GET", "/a.m4s").Err
			}
			if err == nil {
				t.Error("the viewer saw no error")
			}
			healed.Store(true)
			wantBody(t, r.Get("/a.m4s"), 200, body)
		})
	}
}

func TestStaleIfError(t *testing.T) {
	t.Parallel()
	var failing atomic.Bool
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if failing.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		serving(ten, "Cache-Control", "max-age=1"+strings.TrimPrefix(q.URL.Path, "/"), "Age", "10")(w, q)
	})
	want := map[string]bool{
		"/":                    true,
		"/,stale-if-error=600": true,
		"/,stale-if-error=2":   false,
		"/,must-revalidate":    false,
	}
	for path := range want {
		r.Get(path)
	}
	failing.Store(true)
	for path, served := range want {
		equal(t, path+" on a 503", r.Get(path).Status == 200, served)
	}
	r.Origin.Kill()
	for path, served := range want {
		equal(t, path+" with the origin gone", r.Get(path).Status == 200, served)
	}
	contains(t, "a dead origin", string(r.Get("/new").Body), "origin is unreachable")
}

func TestStaleWhileRevalidate(t *testing.T) {
	t.Parallel()
	var fetches atomic.Int32
	release := make(chan struct{})
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if fetches.Add(1) == 1 {
			serving(ten, "Cache-Control", "max-age=1, stale-while-revalidate=600", "Age", "5")(w, q)
			return
		}
		<-release
		serving([]byte("new"))(w, q)
	})
	for range 3 {
		wantBody(t, r.Get("/a"), 200, ten)
	}
	close(release)
	edgetest.Eventually(t, "the new body", func() bool { return string(r.Get("/a").Body) == "new" })
	equal(t, "fetches", fetches.Load(), 2)
}

func TestCachedRenditionStandsInForADeadOrigin(t *testing.T) {
	t.Parallel()
	for _, policy := range []string{"a3c", "lower", "exact"} {
		r := startTitles(t, allTried, func(c *config) { c.Policy = policy })
		r.Warm(segment(1, 3), segment(2, 3))
		r.Get(segment(0, 3))
		r.Origin.Kill()
		for number := 1; number <= 2; number++ {
			if got := r.Get(segment(number, 0)); policy == "exact" {
				equal(t, "under exact", got.Status, 502)
			} else {
				wantRung(t, got, 3)
			}
		}
		equal(t, "nothing cached", r.Get(segment(3, 0)).Status, 502)
	}
}

func objectFiles(t *testing.T, r *rig) (paths []string, totalBytes int64) {
	t.Helper()
	_ = filepath.WalkDir(filepath.Join(r.Config.DataDir, "objects"), func(path string, d fs.DirEntry, err error) error {
		if err == nil && !d.IsDir() && d.Name() != "clean" {
			if info, err := d.Info(); err == nil {
				paths, totalBytes = append(paths, path), totalBytes+info.Size()
			}
		}
		return nil
	})
	return paths, totalBytes
}

// sized answers /SEED/BYTES, in chunks if there is a query.
func sized(w http.ResponseWriter, q *http.Request) {
	var seed, sizeBytes int
	_, _ = fmt.Sscanf(q.URL.Path, "/%d/%d", &seed, &sizeBytes)
	w.Header().Set("Content-Type", "video/mp4")
	if q.URL.RawQuery == "" {
		w.Header().Set("Content-Length", fmt.Sprint(sizeBytes))
	}
	_, _ = w.Write(noise(byte(seed), sizeBytes))
}

func TestByteLimitHolds(t *testing.T) {
	t.Parallel()
	const limitBytes = 1e6
	r := start(t, sized, func(c *config) { c.CacheBytes = limitBytes })
	for _, path := range []string{"/1/10000000", "/1/10000000?chunked"} {
		wantBody(t, r.Get(path), 200, noise(1, 10e6))
	}
	var viewers sync.WaitGroup
	for viewer := range 16 {
		viewers.Go(func() {
			for i := range 12 {
				seed := (viewer*7 + i*i) % 50
				wantBody(t, r.Do("GET", fmt.Sprintf("/%d/100000%s", seed, []string{"", "?chunked"}[i%2])), 200,
					noise(byte(seed), 100000))
			}
		})
	}
	viewers.Wait()
	if files, totalBytes := objectFiles(t, r); totalBytes > limitBytes || len(files) < 5 {
		t.Errorf("%d files hold %d bytes", len(files), totalBytes)
	}
}

func TestRestartKeepsCacheTitlesAndLog(t *testing.T) {
	t.Parallel()
	r := startTitles(t, edgetest.Closest)
	r.Warm(segment(1, 0))
	r.Stop()
	r.Run()
	equal(t, "a hit", r.Get(segment(1, 0)).CacheStatus(), "nearhit;hit")
	equal(t, "without a new manifest", r.Get(segment(1, 2)).CacheStatus(), edgetest.Virtual)
	equal(t, "the first decision", r.Decisions(3, anyDecision)[0].Action, "fetch")
}

func TestDamageIsSurvived(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]func(data []byte) []byte{
		"a flipped bit": func(data []byte) []byte { data[len(data)/2] ^= 1; return data },
		"cut short":     func(data []byte) []byte { return data[:len(data)/2] },
		"emptied":       func([]byte) []byte { return nil },
		"overwritten":   func(data []byte) []byte { return noise(9, len(data)) },
		"all but the head overwritten": func(data []byte) []byte {
			copy(data[min(len(data), 8192):], noise(9, len(data)))
			return data
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := start(t, sized)
			r.Warm("/1/5000", "/2/200000")
			r.Stop()
			files, _ := objectFiles(t, r)
			for _, file := range []string{"index.db", "decisions.db", "nearhit.json"} {
				files = append(files, filepath.Join(r.Config.DataDir, file))
			}
			for _, path := range files {
				data, err := os.ReadFile(path)
				if err != nil || os.WriteFile(path, damage(data), 0o600) != nil {
					t.Fatal(path, err)
				}
			}
			r.Run()
			for range 2 {
				wantBody(t, r.Get("/1/5000"), 200, noise(1, 5000))
				wantBody(t, r.Get("/2/200000"), 200, noise(2, 200000))
			}
			equal(t, "stored again", r.Get("/2/200000").CacheStatus(), "nearhit;hit")
		})
	}
}

func TestUnwritableStoreStillServes(t *testing.T) {
	t.Parallel()
	r := start(t, sized)
	if err := os.WriteFile(filepath.Join(r.Config.DataDir, "objects"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	wantBody(t, r.Get("/1/900000"), 200, noise(1, 900000))
	_ = os.Remove(filepath.Join(r.Config.DataDir, "objects"))
}

func TestShutdownDrains(t *testing.T) {
	t.Parallel()
	rest := make(chan struct{})
	r := start(t, func(w http.ResponseWriter, _ *http.Request) {
		_, _ = w.Write(noise(1, 100))
		w.(http.Flusher).Flush()
		<-rest
		_, _ = w.Write(ten)
	})
	response, err := r.Open("GET", "/a")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	done := make(chan error)
	go func() { done <- r.Shutdown(context.Background()) }()
	edgetest.Eventually(t, "not ready", func() bool { return r.Get(r.AdminURL+"/readyz").Status == 503 })
	close(rest)
	body, err := io.ReadAll(response.Body)
	wantBody(t, reply{Status: 200, Body: body, Err: err}, 200, append(noise(1, 100), ten...))
	equal(t, "shutdown", <-done, nil)
}

func TestSlowAndSurplusViewersAreDropped(t *testing.T) {
	t.Parallel()
	r := start(t, sized, func(c *config) { c.ViewerTimeout = 300 * time.Millisecond })
	contains(t, "half a request", raw(t, r, "GET /a HTTP/1.1\r\nHos"), " 408 ")
	stuck := dial(t, r, "GET /1/30000000 HTTP/1.1\r\nHost: a\r\n\r\n")
	edgetest.Eventually(t, "the drop", func() bool {
		s := r.Status()
		return s.Connections == 0 && s.Responses["2xx"] == 1
	})
	if n, _ := io.Copy(io.Discard, stuck); n >= 30e6 {
		t.Error("a viewer that read nothing was waited for")
	}

	r = start(t, sized, func(c *config) { c.MaxConnections = 2 })
	dial(t, r, "GET")
	dial(t, r, "GET")
	contains(t, "a third connection", raw(t, r, "GET /a HTTP/1.1\r\nHost: a\r\n\r\n"), " 503 ")
}

func TestBadSettingsNameCauseAndFix(t *testing.T) {
	t.Parallel()
	running := start(t, sized)
	notModel := filepath.Join(t.TempDir(), "model.json")
	newer := t.TempDir()
	_, _ = os.WriteFile(notModel, []byte("{}"), 0o600),
		os.WriteFile(filepath.Join(newer, "nearhit.json"), []byte(`{"format_version":2}`), 0o600)
	for want, adjust := range map[string]func(*config){
		"choose another with --data": func(c *config) { c.DataDir = running.Config.DataDir },
		"nearhit-train policy":       func(c *config) { c.ModelPath = notModel },
		"write it like https://":     func(c *config) { c.Origins = []string{"origin.test"} },
		"use a3c, rule":              func(c *config) { c.Policy = "best" },
		"give it a unit":             func(c *config) { c.CacheBytes = 10 },
		"upgrade nearhit":            func(c *config) { c.DataDir = newer },
		"nearhit-train throughput":   func(c *config) { c.RegressorsDir = newer },
	} {
		c := running.Config
		c.DataDir = t.TempDir()
		adjust(&c)
		_, err := edge.New(c)
		contains(t, "error", fmt.Sprint(err), want)
	}
}

func TestPurge(t *testing.T) {
	t.Parallel()
	r := startTitles(t)
	other := synth.Label{Title: 1}.Path()
	for query, want := range map[string]string{
		"url=" + segment(1, 0):                "0111",
		"url=" + r.URL + segment(1, 0):        "0111",
		"url=" + r.Origin.URL + segment(1, 0): "0111",
		"prefix=/title-0/0/":                  "0011",
		"title=" + synth.ManifestPath(0):      "0001",
	} {
		paths := []string{segment(1, 0), "/title-0/0/init.mp4", synth.ManifestPath(0), other}
		r.Warm(paths...)
		equal(t, query, r.Do("POST", r.AdminURL+"/api/v1/purge?"+query).Status, 200)
		kept := ""
		for _, path := range []int{3, 2, 1, 0} { // a segment last, because it brings the init segments back
			kept = map[int]string{200: "1", 504: "0"}[r.Get(paths[path], "Cache-Control", "only-if-cached").Status] +
				kept
		}
		equal(t, "kept after "+query, kept, want)
	}
	equal(t, "an unknown title", r.Do("POST", r.AdminURL+"/api/v1/purge?title=x").Status, 400)
}

// It is not parallel, because it lowers the limit of the whole process.
func TestFetchesStopPilingUpWhenMemoryIsShort(t *testing.T) {
	release := make(chan struct{})
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if strings.HasPrefix(q.URL.Path, "/slow") {
			<-release
		}
		serving(ten)(w, q)
	}, func(c *config) { c.OriginTimeout, c.ViewerTimeout = time.Hour, time.Hour })
	var waiting sync.WaitGroup
	finish := sync.OnceFunc(func() { close(release); waiting.Wait() })
	defer finish()
	const slow = 8
	for i := range slow {
		waiting.Go(func() { equal(t, "a fetch that had begun", r.Do("GET", fmt.Sprint("/slow", i)).Status, 200) })
	}
	edgetest.Eventually(t, "their fetches", func() bool { return len(r.Origin.Requests("/slow")) == slow })
	wantBody(t, r.Get("/stored"), 200, ten)

	defer debug.SetMemoryLimit(debug.SetMemoryLimit(2e6))
	refused := r.Get("/new")
	equal(t, "a further miss", refused.Status, http.StatusServiceUnavailable)
	contains(t, "its text", string(refused.Body), "memory")
	wantBody(t, r.Get("/stored"), 200, ten)
	finish()
	wantBody(t, r.Get("/new"), 200, ten)
}
