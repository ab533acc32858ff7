package edge_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

// A signer is an origin's scheme of tokens: where one stands, and what it is good for.
type signer struct{ place, covers string }

var (
	places = []string{"query", "folder", "name"}
	covers = []string{"title", "rung", "object"}
	// anyToken has the viewer, and then the signature.
	anyToken = regexp.MustCompile(`(?:\?X-Who=|/tok=|_w)(\d)(?:&X-Sig=)?([0-9a-f]{16})`)
)

func sharingTokens(c *config) {
	c.ViewerParameters, c.ViewerPaths = []string{"x-*"}, []string{`^/tok=[^/]*`, `_w[0-9a-f]{17}`}
}

func (s signer) signature(plain string, viewer int) string {
	scope := map[string]string{
		"title":  strings.Split(plain, "/")[1],
		"rung":   path.Dir(plain),
		"object": plain,
	}[s.covers]
	return fmt.Sprintf("%.8x", sha256.Sum256(fmt.Append(nil, scope, viewer)))
}

func (s signer) with(plain string, viewer int, signature string) string {
	switch extension := path.Ext(plain); s.place {
	case "folder":
		return fmt.Sprintf("/tok=%d%s%s", viewer, signature, plain)
	case "name":
		return fmt.Sprintf("%s_w%d%s%s", strings.TrimSuffix(plain, extension), viewer, signature, extension)
	}
	return fmt.Sprintf("%s?X-Who=%d&X-Sig=%s", plain, viewer, signature)
}

func (s signer) sign(plain string, viewer int) string {
	return s.with(plain, viewer, s.signature(plain, viewer))
}

// accepts returns the URL without its token.
func (s signer) accepts(url string) (plain string, viewer int, ok bool) {
	m := anyToken.FindStringSubmatch(url)
	if m == nil {
		return url, 0, false
	}
	plain, viewer = strings.Replace(url, m[0], "", 1), int(m[1][0]-'0')
	return plain, viewer, m[2] == s.signature(plain, viewer)
}

// ServeHTTP has the titles as HLS, with every URL signed for the viewer who asks.
func (s signer) ServeHTTP(w http.ResponseWriter, q *http.Request) {
	plain, viewer, ok := s.accepts(q.URL.RequestURI())
	text, folder := "#EXTM3U\n", path.Dir(plain)
	switch name := path.Base(plain); {
	case !ok:
		w.WriteHeader(http.StatusForbidden)
		return
	case name == "top.m3u8":
		for rung, kbps := range titles().LadderKbps {
			text += fmt.Sprintf("#EXT-X-STREAM-INF:BANDWIDTH=%.0f000,CODECS=\"avc1.64001f\"\n%s\n",
				kbps, s.sign(fmt.Sprintf("%s/%d/v.m3u8", folder, rung), viewer))
		}
	case name == "v.m3u8":
		text += fmt.Sprintf("#EXT-X-MAP:URI=%q\n", s.sign(folder+"/init.mp4", viewer))
		for number := range 30 {
			text += fmt.Sprintf("#EXTINF:2,\n%s\n", s.sign(fmt.Sprintf("%s/%d.m4s", folder, number), viewer))
		}
		text += "#EXT-X-ENDLIST\n"
	default:
		q.URL.Path = plain
		titles().ServeHTTP(w, q)
		return
	}
	_, _ = w.Write([]byte(text))
}

func asViewer(viewer int) []string {
	return []string{"User-Agent", fmt.Sprint(browser[1], " ", viewer)}
}

func (s signer) begin(r *rig, viewer, title, rung int) {
	for _, name := range []string{"top.m3u8", fmt.Sprint(rung, "/v.m3u8"), fmt.Sprint(rung, "/init.mp4")} {
		r.Get(s.sign(fmt.Sprintf("/title-%d/%s", title, name), viewer), asViewer(viewer)...)
	}
}

func TestNobodyGetsWhatTheOriginWouldRefuseAndNoTitleIsTakenForAnother(t *testing.T) {
	t.Parallel()
	rigs := map[signer]*rig{}
	rapid.Check(t, func(rt *rapid.T) {
		s := signer{rapid.SampledFrom(places).Draw(rt, "place"), rapid.SampledFrom(covers).Draw(rt, "covers")}
		if rigs[s] == nil {
			rigs[s] = edgetest.Start(t, s, edgetest.Closest, sharingTokens)
		}
		label := func() synth.Label {
			return synth.Label{
				Title:   rapid.IntRange(0, 1).Draw(rt, "title"),
				Rung:    rapid.IntRange(0, 1).Draw(rt, "rung"),
				Segment: rapid.IntRange(0, 3).Draw(rt, "segment"),
			}
		}
		r, viewer, signed := rigs[s], rapid.IntRange(1, 3).Draw(rt, "viewer"), label()
		s.begin(r, viewer, signed.Title, signed.Rung)
		r.Get(s.sign(signed.Path(), viewer), asViewer(viewer)...)
		for range 3 {
			asked := label()
			url := rapid.SampledFrom([]string{
				asked.Path(), s.with(asked.Path(), viewer, "0123456789abcdef"),
				s.with(asked.Path(), viewer, s.signature(signed.Path(), viewer)), s.sign(asked.Path(), viewer),
			}).Draw(rt, "URL")
			got := r.Get(url, append(asViewer(viewer),
				rapid.SampledFrom([][]string{nil, {"Range", "bytes=0-"}, {"Cache-Control", "only-if-cached"}}).Draw(rt,
					"fields")...)...)
			sent, isVideo := synth.ReadLabel(got.Body)
			_, _, ok := s.accepts(url)
			if (isVideo && (!ok || sent.Title != asked.Title || sent.Segment != asked.Segment)) ||
				(ok && !isVideo && got.Status != http.StatusGatewayTimeout) {
				rt.Fatalf("%s got %d with %+v (%s)", url, got.Status, sent, got.CacheStatus())
			}
		}
	})
}

type lockedBuffer struct {
	sync.Mutex
	bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.Lock()
	defer b.Unlock()
	return b.Buffer.Write(p)
}

func TestViewersWithTokensShareATitleAtLittleCostAndLeaveNoTrace(t *testing.T) {
	for _, s := range []signer{{"query", "title"}, {"query", "object"}, {"folder", "title"}, {"name", "rung"}} {
		t.Run(s.place+" for each "+s.covers, func(t *testing.T) {
			t.Parallel()
			var refused atomic.Int32
			log := &lockedBuffer{}
			r := start(t, func(w http.ResponseWriter, q *http.Request) {
				_, viewer, ok := s.accepts(q.URL.RequestURI())
				if !ok || !strings.HasSuffix(q.UserAgent(), fmt.Sprint(" ", viewer)) {
					refused.Add(1)
				}
				s.ServeHTTP(w, q)
			}, edgetest.Closest, sharingTokens, func(c *config) { c.AccessLog = log })
			watch := func(viewer, rung int) (hits int) {
				s.begin(r, viewer, 0, rung)
				for number := range 12 {
					got := r.Get(s.sign(segment(number, rung), viewer), asViewer(viewer)...)
					label, _ := synth.ReadLabel(got.Body)
					if label.Rung == 2 && strings.Contains(got.CacheStatus(), "hit") {
						hits++
					}
				}
				return hits
			}
			watch(1, 2)
			before := len(r.Origin.Requests(".m4s"))
			equal(t, "hits", watch(2, 2), 12)
			checks := r.Origin.Requests(".m4s")[before:]
			equal(t, "checks", len(checks), 12)
			if checks[0].Header.Get("Range") != "bytes=0-0" {
				t.Errorf("a check is %v", checks[0].Header)
			}
			if virtual := watch(3, 1); virtual < 10 || refused.Load() > 0 {
				t.Errorf("%d virtual hits; %d requests had a wrong token, or another viewer's", virtual, refused.Load())
			}
			r.Stop()
			stored := log.Bytes()
			_ = filepath.WalkDir(r.Config.DataDir, func(path string, _ fs.DirEntry, _ error) error {
				data, _ := os.ReadFile(path)
				stored = append(stored, data...)
				return nil
			})
			// a regexp over all of it takes a minute under the race detector
			for _, lead := range []string{"?X-Who=", "/tok=", "_w"} {
				for rest := range bytes.SplitSeq(stored, []byte(lead)) {
					equal(t, "a token on disk or in the log",
						anyToken.FindString(lead+string(rest[:min(len(rest), 32)])), "")
				}
			}
		})
	}
}

func TestRuleThatCutsTooMuchDoesNotMixTitles(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		serving([]byte(videoBytes+q.URL.RawQuery), "Cache-Control", "max-age=60", "Etag", `"`+q.URL.RawQuery+`"`)(w, q)
	}, func(c *config) { c.ViewerParameters = []string{"*"} })
	r.Get("/a.mp4?film=1")
	wantBody(t, r.Get("/a.mp4?film=2"), http.StatusOK, []byte(videoBytes+"film=2"))
}

func TestEdgeSaysWhichLineWouldLetViewersShare(t *testing.T) {
	t.Parallel()
	for place, want := range map[string]string{
		"query":  "viewer-param = ['X-Sig', 'X-Who']",
		"folder": "viewer-path = ['/tok=[^/]*']",
		"name":   "viewer-path = ['(_",
	} {
		s := signer{place, "title"}
		r := edgetest.Start(t, s)
		for n := range 8 {
			r.Get(s.sign(segment(n/2, 0), 1+n%2))
		}
		contains(t, place, problemsOf(r), want)
	}
}

func TestManifestsInUnusualFormsStayAtTheEdge(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		w.Header().Set("Content-Type", map[bool]string{true: "application/json"}[q.URL.Path == "/steer"])
		_, _ = w.Write([]byte(strings.ReplaceAll(map[string]string{
			"/a.m3u8": "#EXTM3U\n#EXT-X-DEFINE:NAME=\"at\",VALUE=\"http://HOST\"\n" +
				"#EXT-X-DEFINE:NAME=\"h\",VALUE=\"HOST\"\n#EXT-X-STREAM-INF:BANDWIDTH=1\nhttp://{$h}/v.m3u8\n",
			"/steer": `{"VERSION": 1, "RELOAD-URI": "http:\/\/HOST\/steer?s=1"}`,
			"/a.mpd": `<MPD type="dynamic"><PatchLocation ttl="9">a.mpp</PatchLocation><Period/></MPD>`,
			"/b.mpd": `<MPD mediaPresentationDuration="PT8S"><Period><AdaptationSet><SegmentTemplate ` +
				`duration="2.002" media="$Number$.m4s"/><Representation ` +
				`bandwidth="1000.0"/></AdaptationSet></Period></MPD>`,
			"/3.m4s": videoBytes,
		}[q.URL.Path], "HOST", q.Host)))
	})
	contains(t, "variables", string(r.Get("/a.m3u8").Body), "VALUE=\"\"\n")
	contains(t, "a variable for the host", string(r.Get("/a.m3u8").Body), "\n/v.m3u8\n")
	contains(t, "steering", string(r.Get("/steer").Body), `"RELOAD-URI": "/steer?s=1"`)
	contains(t, "patches", string(r.Get("/a.mpd").Body), `"dynamic"><Period/>`)
	r.Get("/b.mpd")
	equal(t, "a position", r.Decision(r.Get("/3.m4s")).PositionSec, 4.004)
}
