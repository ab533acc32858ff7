package edge_test

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/serve/admin"
	"github.com/nearhit/nearhit/internal/serve/preload"
	"github.com/nearhit/nearhit/internal/serve/preloads"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func orderAt(r *rig, o preload.Order) (preload.Progress, error) {
	return admin.Client{Address: r.AdminURL}.Preload(context.Background(), o, func(preload.Progress) {})
}

func recorded(t *testing.T, r *rig) []preloads.Title {
	t.Helper()
	titles, err := admin.Client{Address: r.AdminURL}.Preloaded(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return titles
}

func problemsOf(r *rig) string { return string(r.Get(r.AdminURL + "/api/v1/problems").Body) }

func fileOf(r *rig, path string) string {
	name := fmt.Sprintf("%x", store.KeyOf(r.Origin.URL+path))
	return filepath.Join(r.Config.DataDir, "objects", name[:2], name)
}

const filmSegments = 6

// film is a title of one rendition whose names and bytes tell its version. Every request for it is checked with the
// origin.
func film(names, version int) http.HandlerFunc {
	return func(w http.ResponseWriter, q *http.Request) {
		body := videoBytes + fmt.Sprint(q.URL.Path, version) + strings.Repeat(" ", 20e3)
		if strings.HasSuffix(q.URL.Path, ".m3u8") {
			body = "#EXTM3U\n"
			for n := range filmSegments {
				body += fmt.Sprintf("#EXTINF:2,\n%d-%d.ts\n", names, n)
			}
			body += "#EXT-X-ENDLIST\n"
		}
		serving([]byte(body), "Cache-Control", "no-cache", "Etag", fmt.Sprintf(`"%d-%d"`, names, version))(w, q)
	}
}

func changing(t *testing.T, adjust ...func(*config)) (*rig, func(http.HandlerFunc)) {
	var now atomic.Value
	now.Store(film(0, 0))
	return start(t, func(w http.ResponseWriter, q *http.Request) { now.Load().(http.HandlerFunc)(w, q) },
		adjust...), func(h http.HandlerFunc) { now.Store(h) }
}

var pinFilm = preload.Order{URL: "/film/v.m3u8", Pin: true}

// offlineVersions returns what the film's segments are without their origin: a version, or "missing".
func offlineVersions(r *rig, become func(http.HandlerFunc)) (versions []string) {
	become(answering(http.StatusBadGateway))
	for name := range strings.Lines(string(r.Get(pinFilm.URL).Body)) {
		name = "/film/" + strings.TrimSpace(name)
		if strings.HasSuffix(name, ".ts") {
			_, version, found := strings.Cut(strings.TrimSpace(string(r.Get(name).Body)), videoBytes+name)
			versions = append(versions, map[bool]string{true: version, false: "missing"}[found])
		}
	}
	return versions
}

func TestPinnedTitleIsWholeOrReportedWhateverHappens(t *testing.T) {
	t.Parallel()
	for seed := range uint64(6) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			rng := rand.New(rand.NewPCG(seed, 0))
			r, become := changing(t, func(c *config) { c.CacheBytes, c.IgnoredParameters = 1e6, []string{"token"} })
			mustPreload(t, r, pinFilm)
			faults := []http.HandlerFunc{
				film(0, 0), film(0, 1), film(1, 0), answering(http.StatusNotFound), answering(http.StatusGone),
				answering(http.StatusForbidden), answering(http.StatusNoContent),
				serving([]byte("<!DOCTYPE html><p>Log in"), "Content-Type", "text/html"),
				http.RedirectHandler("/login", http.StatusMovedPermanently).ServeHTTP,
				func(w http.ResponseWriter, q *http.Request) { w.Header().Set("Set-Cookie", "a=1"); film(0, 0)(w, q) },
			}
			harmed := false
			for range 40 {
				path := fmt.Sprintf("/film/0-%d.ts", rng.IntN(filmSegments))
				switch become(faults[rng.IntN(len(faults))]); rng.IntN(12) {
				case 0: // a kill loses all that the index has not saved
					r.Stop()
					_ = os.Remove(filepath.Join(r.Config.DataDir, "index.db"))
					r.Run()
				case 1:
					reconfigure(t, r, func(c *config) { c.PinShare = rng.Float64() * 0.9 })
				case 2:
					become(film(0, 0))
					for n := range 60 {
						r.Get(fmt.Sprintf("/other/%d.ts", n))
					}
				case 3:
					r.Do(http.MethodPost, path)
				case 4:
					if seed%3 == 0 {
						harmed, _ = true, os.Truncate(fileOf(r, path), 100)
					}
				default:
					fields := [][]string{
						nil, {"Authorization", "Bearer 1"}, {"Cookie", "a=1"}, {"Cache-Control", "no-cache"},
						{"Range", "bytes=0-9"},
					}[rng.IntN(5)]
					r.Get(pinFilm.URL, fields...)
					r.Get(path+[]string{"", "?token=1"}[rng.IntN(2)], fields...)
				}
			}
			versions, titles := offlineVersions(r, become), recorded(t, r)
			whole := slices.Equal(versions, slices.Repeat([]string{"0"}, filmSegments))
			if !whole && (!harmed || !strings.Contains(problemsOf(r), "pinned titles")) {
				t.Errorf("the versions are %v, and the records are %+v", versions, titles)
			}
		})
	}
}

func TestVerifyMendsAndANewVersionReplacesOnlyWhenWhole(t *testing.T) {
	t.Parallel()
	r, become := changing(t)
	mustPreload(t, r, pinFilm)
	pinnedBytes, path := r.Status().PinnedBytes, fileOf(r, "/film/0-2.ts")
	data, _ := os.ReadFile(path)
	_ = os.WriteFile(path, bytes.Replace(data, []byte("   "), []byte("rot"), 1), 0o600)
	become(answering(http.StatusNotFound))
	if _, err := order(t, r, preload.Order{
		URL:    recorded(t, r)[0].ID,
		Verify: true,
	}); err == nil || recorded(t, r)[0].Missing != 1 {
		t.Errorf("without the origin: %v, %+v", err, recorded(t, r))
	}
	contains(t, "problems", problemsOf(r), "not whole: /film/v.m3u8")
	become(film(0, 0))
	equal(t, "mended", mustPreload(t, r, preload.Order{URL: pinFilm.URL, Verify: true}).FetchedBytes < 21e3, true)

	become(func(w http.ResponseWriter, q *http.Request) {
		map[bool]http.HandlerFunc{
			true:  answering(http.StatusNotFound),
			false: film(1, 1),
		}[q.URL.Path == "/film/1-4.ts"](w, q)
	})
	_, err := order(t, r, pinFilm)
	contains(t, "a version that is not whole", fmt.Sprint(err), "404")
	equal(t, "pinned bytes", r.Status().PinnedBytes, pinnedBytes)
	equal(t, "offline", fmt.Sprint(offlineVersions(r, become)), "[0 0 0 0 0 0]")
	become(film(1, 1))
	mustPreload(t, r, pinFilm)
	equal(t, "pinned bytes after the change", r.Status().PinnedBytes, pinnedBytes)

	become(film(1, 2))
	contains(t, "a viewer, while the origin answers", string(r.Get("/film/1-0.ts").Body), "1-0.ts2")
	equal(t, "reported", recorded(t, r)[0].Outdated, true)
	equal(t, "offline after the change", fmt.Sprint(offlineVersions(r, become)), "[1 1 1 1 1 1]")

	r.Stop()
	small := r.Config
	small.CacheBytes = pinnedBytes - 1
	_, err = edge.New(small)
	contains(t, "a smaller cache", fmt.Sprint(err), "pinned titles take")
	r.Run()
	mustPreload(t, r, preload.Order{URL: pinFilm.URL, Unpin: true})
	equal(t, "pinned bytes after an unpin without the origin", r.Status().PinnedBytes, 0)
	count, err := r.PurgeTitle(pinFilm.URL)
	equal(t, "purged", fmt.Sprint(count, err, recorded(t, r)), "7 <nil> []")
}

func TestRangesOfTwoVersionsAreNotMixedAfterARestart(t *testing.T) {
	t.Parallel()
	r, become := changing(t)
	version := func(seed byte) http.HandlerFunc {
		return serving(noise(seed, 1000), "Etag", fmt.Sprintf(`"%d"`, seed), "Cache-Control", "max-age=600")
	}
	become(version(1))
	r.Get("/a.mp4", "Range", "bytes=0-99")
	r.Stop()
	r.Run()
	become(version(2))
	r.Get("/a.mp4", "Range", "bytes=100-199")
	wantBody(t, r.Get("/a.mp4", "Range", "bytes=0-99"), http.StatusPartialContent, noise(2, 1000)[:100])
}

// SOAK=1 tries many more.
func TestEdgeStartsServesSavesAndStopsWithDamagedFiles(t *testing.T) {
	t.Parallel()
	r := startTitles(t)
	mustPreload(t, r, preload.Order{URL: synth.ManifestPath(0), Rungs: []string{"lowest"}, Pin: true})
	pinnedBytes := r.Status().PinnedBytes
	for number := range 300 {
		r.Get(segment(number%30, number/100), "CMCD-Session", fmt.Sprintf(`sid="%d"`, number/30))
	}
	r.Stop()
	sound, rng, setAside := map[string][]byte{}, rand.New(rand.NewPCG(1, 0)), 0
	for _, name := range []string{"index.db", "decisions.db"} {
		data, _ := os.ReadFile(filepath.Join(r.Config.DataDir, name))
		sound[filepath.Join(r.Config.DataDir, name)] = data[:(len(bytes.TrimRight(data, "\x00"))/4096+2)*4096]
	}
	rounds := map[bool]int{false: 10, true: 1000}[os.Getenv("SOAK") != ""]
	for round := range rounds {
		for path, data := range sound {
			data = slices.Clone(data)
			switch page := data[rng.IntN(len(data)/4096)*4096:][:4096]; round % 5 {
			case 0:
				clear(page)
			case 1:
				copy(page, data[rng.IntN(len(data)/4096)*4096:])
			case 2:
				page[rng.IntN(64)] ^= 1 << rng.IntN(8)
			case 3:
				copy(page[rng.IntN(4096):], noise(byte(round), 64))
			default:
				data = data[:rng.IntN(len(data))]
			}
			_ = os.WriteFile(path, data, 0o600)
		}
		r.Run()
		equal(t, "pinned bytes", r.Status().PinnedBytes, pinnedBytes)
		r.Get(synth.ManifestPath(0))
		got := r.Get(segment(round%30, 0))
		wantRung(t, got, 0)
		r.Decision(got)
		if strings.Contains(problemsOf(r), "set aside") {
			setAside++
		}
		r.Stop()
	}
	if setAside < rounds/4 {
		t.Errorf("damage was reported in %d of %d rounds", setAside, rounds)
	}
}

func TestRottenByteIsFoundInTheBackground(t *testing.T) {
	t.Parallel()
	r := start(t, serving(noise(1, 1e5), "Cache-Control", "max-age=600"), func(c *config) { c.MemoryBytes = 0 })
	r.Warm("/a.ts", "/a.ts")
	path := fileOf(r, "/a.ts")
	info, _ := os.Stat(path)
	data, _ := os.ReadFile(path)
	data[500] ^= 1
	_ = os.WriteFile(path, data, 0o600)
	_ = os.Chtimes(path, info.ModTime(), info.ModTime())
	edgetest.Eventually(t, "the check", func() bool { return r.Status().DamagedFiles == 1 })
	wantBody(t, r.Get("/a.ts"), http.StatusOK, noise(1, 1e5))
}
