package edge_test

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/serve/fleet"
	"github.com/nearhit/nearhit/internal/serve/preload"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

// A paywall is an origin of the usual titles that wants a pass. The pass says what it is good for.
type paywall struct {
	carrier string // how a viewer shows its pass
	fields  http.Header
	isAway  atomic.Bool
}

var (
	carriers = []string{"cookie", "named header", "other header", "authorization", "token"}
	passes   = []string{"all-titles", "title-0", "low-rungs", "preview", "cancelled", ""}
)

const previewSegments = 2

// show returns the target and the fields with which a viewer asks for a path.
func (p *paywall) show(pass, path string) (string, []string) {
	fields := []string{"User-Agent", browser[1] + " " + pass}
	switch {
	case pass == "":
		return path, fields
	case p.carrier == "token":
		return path + "?t=" + pass, fields
	}
	return path, append(fields, p.field(pass)...)
}

func (p *paywall) field(pass string) []string {
	return map[string][]string{
		"cookie": {"Cookie", "_ga=1; pass=" + pass}, "named header": {"X-Api-Key", pass},
		"other header": {"X-Subscriber", pass}, "authorization": {"Authorization", "Bearer " + pass},
	}[p.carrier]
}

func allows(pass string, l synth.Label) bool {
	return pass == "all-titles" || (pass == "title-0" && l.Title == 0) || (pass == "low-rungs" && l.Rung < 2) ||
		(pass == "preview" && l.Segment < previewSegments)
}

func (p *paywall) ServeHTTP(w http.ResponseWriter, q *http.Request) {
	var l synth.Label
	_, _ = fmt.Sscanf(q.URL.Path, "/title-%d/%d/%d.m4s", &l.Title, &l.Rung, &l.Segment)
	shown := q.URL.RawQuery + q.Header.Get("Cookie") + q.Header.Get("X-Api-Key") + q.Header.Get("X-Subscriber") +
		q.Header.Get("Authorization")
	switch {
	case p.isAway.Load():
		w.WriteHeader(http.StatusServiceUnavailable)
	case !slices.ContainsFunc(passes, func(pass string) bool {
		return strings.Contains(shown, pass) && allows(pass, l)
	}):
		w.WriteHeader(http.StatusForbidden)
	default:
		whole := httptest.NewRecorder()
		titles().ServeHTTP(whole, q)
		maps.Copy(w.Header(), whole.Header())
		maps.Copy(w.Header(), p.fields)
		w.WriteHeader(whole.Code)
		_, _ = whole.Body.WriteTo(w)
	}
}

func (p *paywall) get(r *rig, pass, path string, more ...string) reply {
	target, fields := p.show(pass, path)
	return r.Get(target, append(fields, more...)...)
}

func (p *paywall) settings(c *config) {
	c.Policy = "highest"
	if p.carrier == "token" {
		c.ViewerParameters = []string{"t"}
	}
}

// fillIn has a subscriber, or the edge in a subscriber's name, bring segments into the cache.
func (p *paywall) fillIn(t *testing.T, r *rig, way string) {
	if way == "preloaded" && p.carrier != "token" {
		mustPreload(t, r, preload.Order{
			URL:     synth.ManifestPath(0),
			Headers: []string{strings.Join(p.field("all-titles"), ": ")},
		})
	}
	for title := range 2 {
		p.get(r, "all-titles", synth.ManifestPath(title))
		for number := range 4 {
			p.get(r, "all-titles", synth.Label{Title: title, Segment: number, Rung: 3}.Path())
		}
	}
}

func TestNoWayOutOfTheCacheGivesWhatTheOriginWouldRefuse(t *testing.T) {
	t.Parallel()
	ways := map[string]func(*config){
		"watched":   func(*config) {},
		"preloaded": func(*config) {},
		"stale":     func(*config) {},
		"neighbour": func(*config) {},
		"private": func(c *config) {
			c.IgnoreCacheControl, c.IgnoreSetCookie = regexp.MustCompile("."), regexp.MustCompile(".")
		},
		"prefetched": func(c *config) { c.Prefetch = "next" },
		"read ahead": thinBackhaul,
		"filled":     func(c *config) { c.Policy, c.Fill = "a3c", "idle" },
	}
	fields := map[string]http.Header{
		"stale":   {"Cache-Control": {"max-age=0, stale-while-revalidate=600"}},
		"private": {"Cache-Control": {"private, no-store"}, "Set-Cookie": {"seen=1"}},
	}
	for way, adjust := range ways {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			walls, rigs := map[string]*paywall{}, map[string]*rig{}
			rapid.Check(t, func(rt *rapid.T) {
				carrier := rapid.SampledFrom(carriers).Draw(rt, "carrier")
				if walls[carrier] == nil {
					p := &paywall{carrier: carrier, fields: fields[way]}
					walls[carrier], rigs[carrier] = p, p.start(t, way, adjust)
				}
				p, r := walls[carrier], rigs[carrier]
				pass := rapid.SampledFrom(passes).Draw(rt, "pass")
				asked := synth.Label{
					Title:   rapid.IntRange(0, 1).Draw(rt, "title"),
					Rung:    rapid.IntRange(0, 3).Draw(rt, "rung"),
					Segment: rapid.IntRange(0, 7).Draw(rt, "segment"),
				}
				more := rapid.SampledFrom([][]string{
					nil, nil, {"Range", "bytes=0-"}, {"Range", "bytes=0-999"}, {"If-None-Match", `"other"`},
				}).Draw(rt, "fields")
				manifest := p.get(r, pass, synth.ManifestPath(asked.Title))
				isGiven := manifest.Status == http.StatusOK
				if isGiven != allows(pass, synth.Label{Title: asked.Title}) {
					rt.Fatalf("the manifest got %d (%s)", manifest.Status, manifest.CacheStatus())
				}
				got := p.get(r, pass, asked.Path(), more...)
				sent, isVideo := synth.ReadLabel(got.Body)
				if (isVideo && !allows(pass, sent)) || (!isVideo && allows(pass, asked)) {
					rt.Fatalf("got %d with %+v (%s)", got.Status, sent, got.CacheStatus())
				}
			})
		})
	}
}

// start returns an edge that has got some of the titles in one way.
func (p *paywall) start(t *testing.T, way string, adjust func(*config)) *rig {
	if way != "neighbour" {
		r := edgetest.Start(t, p, p.settings, adjust)
		p.fillIn(t, r, way)
		return r
	}
	nats, err := fleet.Serve("127.0.0.1:0", t.TempDir(), fleetSecret)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(nats.Shutdown)
	member := func(c *config) {
		c.Fleet = edge.FleetConfig{NATS: nats.ClientURL(), Listen: "127.0.0.1:0", Secret: fleetSecret}
	}
	origin := edgetest.NewOrigin(t, p)
	lender := edgetest.StartBefore(t, origin, p.settings, member)
	borrower := edgetest.StartBefore(t, origin, p.settings, member)
	p.fillIn(t, lender, way)
	number := 10
	edgetest.Eventually(t, "a segment from the neighbour", func() bool {
		number = 10 + (number+1)%20
		p.get(lender, "all-titles", segment(number, 3))
		time.Sleep(200 * time.Millisecond)
		p.get(borrower, "all-titles", synth.ManifestPath(0))
		return strings.Contains(p.get(borrower, "all-titles", segment(number, 3)).CacheStatus(), "neighbour")
	})
	return borrower
}

func TestASecondSubscriberSharesAtOneByteASegmentAndIsAskedAboutAhead(t *testing.T) {
	t.Parallel()
	for _, carrier := range carriers {
		t.Run(carrier, func(t *testing.T) {
			t.Parallel()
			p := &paywall{carrier: carrier}
			r := edgetest.Start(t, p, p.settings)
			p.get(r, "all-titles", synth.ManifestPath(0))
			for number := range 12 {
				p.get(r, "all-titles", segment(number, 3))
			}
			before := len(r.Origin.Requests(".m4s"))
			p.get(r, "title-0", synth.ManifestPath(0))
			for number := range 12 {
				equal(t, "Cache-Status", p.get(r, "title-0", segment(number, 3)).CacheStatus(), "nearhit;hit")
				edgetest.Eventually(t, "the next segment to be asked about", func() bool {
					return number == 11 ||
						slices.ContainsFunc(r.Origin.Requests(segment(number+1, 3)), func(q *http.Request) bool {
							return strings.HasSuffix(q.UserAgent(), "title-0")
						})
				})
			}
			checks := r.Origin.Requests(".m4s")[before:]
			isWhole := func(q *http.Request) bool { return q.Header.Get("Range") != "bytes=0-0" }
			if len(checks) > 13 || slices.ContainsFunc(checks, isWhole) { // one may be the question without credentials
				t.Errorf("%d requests, of which some may be whole: %t",
					len(checks), slices.ContainsFunc(checks, isWhole))
			}
		})
	}
}

func TestOpenVideoBehindAnAnalyticsCookieNeedsNoChecks(t *testing.T) {
	t.Parallel()
	r := startTitles(t)
	for number := range 5 {
		r.Get(segment(number, 0), "Cookie", "_ga=1")
	}
	edgetest.Eventually(t, "one question for each segment", func() bool { return len(r.Origin.Requests(".m4s")) >= 10 })
	edgetest.Eventually(t, "the answers", func() bool { return r.Status().Backhaul.Connections == 0 })
	r.Stop()
	r.Run()
	before := len(r.Origin.Requests(".m4s"))
	for number := range 5 {
		equal(t, "Cache-Status", r.Get(segment(number, 0), "Cookie", "_ga=2").CacheStatus(), "nearhit;hit")
	}
	equal(t, "requests", len(r.Origin.Requests(".m4s")), before)
}

func TestAFreeFirstMinuteOpensNothingMore(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if path.Ext(q.URL.Path) == ".m4s" && path.Base(q.URL.Path) >= "3" && q.Header.Get("Cookie") != "paid" {
			http.Redirect(w, q, "/login", http.StatusFound)
			return
		}
		titles().ServeHTTP(w, q)
	})
	r.Get(synth.ManifestPath(0))
	for _, cookie := range []string{"paid", "unpaid", "paid"} {
		for number := range 6 {
			got := r.Get(segment(number, 0), "Cookie", cookie)
			equal(t, fmt.Sprint(cookie, " gets segment ", number), got.Status == http.StatusOK,
				cookie == "paid" || number < 3)
		}
	}
}

func TestWhileTheOriginIsAwayOnlyThoseLatelyAcceptedPlayOn(t *testing.T) {
	t.Parallel()
	p := &paywall{carrier: "cookie"}
	r := edgetest.Start(t, p)
	p.get(r, "all-titles", synth.ManifestPath(0))
	for number := range 12 {
		p.get(r, "all-titles", segment(number, 0))
	}
	wantRung(t, p.get(r, "title-0", segment(0, 0)), 0)
	for number := range 3 {
		p.get(r, "preview", segment(number, 0))
	}
	p.isAway.Store(true)
	for pass, plays := range map[string]bool{"title-0": true, "low-rungs": false, "preview": false, "": false} {
		equal(t, pass+" plays on", p.get(r, pass, segment(11, 0)).Status == http.StatusOK, plays)
	}
}

func TestATitlePreloadedWithALoginStaysGuardedUntilItIsOpened(t *testing.T) {
	t.Parallel()
	p := &paywall{carrier: "cookie"}
	r := edgetest.Start(t, p)
	order := preload.Order{
		URL:     synth.ManifestPath(0),
		Rungs:   []string{"lowest"},
		Headers: []string{"Cookie: pass=all-titles"},
		Pin:     true,
	}
	contains(t, "warnings", fmt.Sprint(mustPreload(t, r, order).Warnings), "--open")
	wantPlayers := func(when string, want ...string) {
		t.Helper()
		for _, pass := range []string{"all-titles", "cancelled", ""} {
			for _, path := range []string{
				synth.ManifestPath(0), synth.Label{}.InitPath(), segment(0, 0), segment(20, 0),
			} {
				equal(t, fmt.Sprintf("%s, %q gets %s", when, pass, path), p.get(r, pass, path).Status == http.StatusOK,
					slices.Contains(want, pass))
			}
		}
	}
	p.isAway.Store(true)
	r.Stop()
	r.Run()
	wantPlayers("at sea", "all-titles")
	mustPreload(t, r, preload.Order{URL: order.URL, Open: true})
	wantPlayers("opened at sea", "all-titles", "cancelled", "")
	p.isAway.Store(false)
	r.Stop()
	r.Run()
	mustPreload(t, r, preload.Order{URL: order.URL, Verify: true})
	wantPlayers("opened in port", "all-titles", "cancelled", "")
	mustPreload(t, r, order)
	wantPlayers("preloaded again", "all-titles")
}

func TestWhatIsNoVideoIsKeptFromStrangers(t *testing.T) {
	t.Parallel()
	objects := map[string][]string{
		"/key":        {"text/plain", "0123456789abcdef"},
		"/data":       {"application/json", `{"a": 1}`},
		"/poster":     {"image/jpeg", "a picture"},
		"/moved.m3u8": {"", ""},
	}
	for _, field := range []string{"Cookie", "X-Emby-Token", "X-Subscriber"} {
		r := start(t, func(w http.ResponseWriter, q *http.Request) {
			w.Header().Set("Cache-Control", "max-age=600")
			switch o := objects[q.URL.Path]; {
			case q.Header.Get(field) != "right":
				w.WriteHeader(http.StatusNotFound)
			case o[0] == "":
				http.Redirect(w, q, "/unlisted/a.m3u8", http.StatusFound)
			default:
				serving([]byte(o[1]), "Content-Type", o[0])(w, q)
			}
		})
		for path := range objects {
			for _, value := range []string{"", "right", "wrong", "", "right"} {
				fields := map[bool][]string{true: {field, value}}[value != ""]
				equal(t, fmt.Sprintf("%s with %s %q is refused", path, field, value),
					r.Get(path, fields...).Status == http.StatusNotFound, value != "right")
			}
		}
	}
}

func TestALoginPageWithStatus200IsNoYes(t *testing.T) {
	t.Parallel()
	for name, refusal := range map[string][]string{
		"a page": {"text/html", "<!DOCTYPE html><p>Log in"},
		"a text": {"text/plain", "denied"},
	} {
		r := start(t, func(w http.ResponseWriter, q *http.Request) {
			if q.Header.Get("Cookie") == "paid" {
				titles().ServeHTTP(w, q)
				return
			}
			w.Header().Set("Content-Type", refusal[0])
			w.(http.Flusher).Flush() // so that it has no length
			fmt.Fprint(w, refusal[1])
		})
		r.Get(segment(0, 0), "Cookie", "paid")
		equal(t, name, string(r.Get(segment(0, 0), "Cookie", "unpaid").Body), refusal[1])
		wantRung(t, r.Get(segment(0, 0), "Cookie", "paid"), 0)
	}
}

func TestMirrorsShareAndWatermarksDoNot(t *testing.T) {
	t.Parallel()
	for name, hasWatermark := range map[string]bool{"mirrors": false, "watermarks": true} {
		bodyFor := func(viewer string) []byte {
			return []byte(videoBytes + map[bool]string{true: viewer}[hasWatermark])
		}
		r := start(t, func(w http.ResponseWriter, q *http.Request) {
			if viewer := q.Header.Get("Cookie"); viewer == "" {
				w.WriteHeader(http.StatusForbidden)
			} else {
				serving(bodyFor(viewer), "Etag", `"`+viewer+`"`)(w, q)
			}
		})
		var last reply
		for _, viewer := range []string{"a", "b", "c"} {
			last = r.Get("/film/0.mp4", "Cookie", viewer)
			wantBody(t, last, http.StatusOK, bodyFor(viewer))
		}
		equal(t, name+" give hits", last.CacheStatus() == "nearhit;hit", !hasWatermark)
	}
}

func TestALargeFileThatBecomesPrivateGivesNoFurtherSlice(t *testing.T) {
	t.Parallel()
	film, isPrivate := append([]byte(videoBytes), noise(1, 24<<20)...), atomic.Bool{}
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if isPrivate.Load() && q.Header.Get("Cookie") == "" {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		serving(film, "Etag", `"1"`)(w, q)
	})
	response, err := r.Open(http.MethodGet, "/film.mp4", "Range", "bytes=1-")
	if err != nil {
		t.Fatal(err)
	}
	_ = response.Body.Close()
	isPrivate.Store(true)
	wantBody(t, r.Get("/film.mp4", "Range", "bytes=1-", "Cookie", "paid"), http.StatusPartialContent, film[1:])
	if response, err = r.Open(http.MethodGet, "/film.mp4", "Range", "bytes=1-"); err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if got, _ := io.ReadAll(response.Body); len(got) == len(film)-1 {
		t.Error("a stranger got all of it")
	}
}

func TestTheDataDirectoryHoldsNoTokenAndIsClosedToOthers(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		w.Header().Set("Link", "</next?sig=s3cr3t>; rel=preload")
		w.Header().Set("Content-Location", q.RequestURI)
		if q.URL.Path == "/moved" {
			w.Header().Set("Cache-Control", "public, max-age=600")
			http.Redirect(w, q, "/there?u=s3cr3t", http.StatusFound)
			return
		}
		titles().ServeHTTP(w, q)
	})
	mustPreload(t, r, preload.Order{
		URL:     synth.ManifestPath(0),
		Rungs:   []string{"lowest"},
		Headers: []string{"Cookie: id=s3cr3t"},
	})
	contains(t, "Location", r.Get("/moved").Header.Get("Location"), "s3cr3t")
	r.Get(segment(0, 1) + "?u=s3cr3t")
	equal(t, "Cache-Status", r.Get(segment(0, 1)+"?u=s3cr3t").CacheStatus(), "nearhit;hit")
	r.Stop()
	if err := os.Chmod(filepath.Join(r.Config.DataDir, "titles"), 0o755); err != nil { // as an earlier release left it
		t.Fatal(err)
	}
	r.Run()
	r.Stop()
	_ = filepath.Walk(r.Config.DataDir, func(path string, info fs.FileInfo, _ error) error {
		data, _ := os.ReadFile(path)
		if bytes.Contains(data, []byte("s3cr3t")) || (path != r.Config.DataDir && info.Mode()&0o077 != 0) {
			t.Errorf("%s has the secret, or its mode is %s", path, info.Mode())
		}
		return nil
	})
}
