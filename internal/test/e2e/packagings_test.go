package e2e

import (
	"bytes"
	"cmp"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/cli/check"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/test/edgetest"
	"github.com/nearhit/nearhit/internal/test/testenv"
)

const (
	pack = "pack "
	av1  = "-c:v libaom-av1 -usage realtime -cpu-used 8 -pix_fmt yuv420p -g 12 -keyint_min 12 "
	vp9  = "-c:v libvpx-vp9 -deadline realtime -cpu-used 8 -pix_fmt yuv420p -g 12 -keyint_min 12 "
	// The lowest rung does not reorder its frames, and the highest has twice as many.
	mixed = h264 + "-profile:v:0 baseline -r:v:2 24 -g:v:2 24 "

	inFiles    = "in-files"
	sealed     = "--enable_raw_key_encryption --protection_systems CommonSystem "
	oneKey     = sealed + "--keys label=0:" + keyA + ",label=1:" + keyA + ",label=2:" + keyA + " "
	keyForEach = sealed + "--clear_lead 0 --keys label=0:" + keyA + ",label=1:" + keyB + ",label=2:" + keyC + " "

	// A key is its id with each digit raised by one. The players' page has them too.
	keyA = "key_id=10101010101010101010101010101010:key=21212121212121212121212121212121"
	keyB = "key_id=30303030303030303030303030303030:key=41414141414141414141414141414141"
	keyC = "key_id=50505050505050505050505050505050:key=61616161616161616161616161616161"
)

var (
	dashMixed     = title{"dash-mixed", "m.mpd", mixed + dash + byNumber}
	dashFromPlain = title{
		"dash-from-baseline", "m.mpd", h264 + "-profile:v:1 baseline -r:v:2 24 -g:v:2 24 " + dash + byNumber,
	}
	packagedMixed   = title{"packaged-mixed", "master.m3u8", pack + h264 + "-profile:v:1 baseline;"}
	segmentBase     = title{"segment-base", "m.mpd", pack + h264 + ";" + inFiles}
	hlsRanges       = title{"segment-base", "master.m3u8", segmentBase.options}
	hlsTSRanges     = title{"hls-ts-ranges", "master.m3u8", h264 + hls + "-hls_flags single_file v%v.m3u8"}
	packagedAV1     = title{"av1", "m.mpd", pack + av1 + ";"}
	packagedVP9     = title{"vp9", "m.mpd", pack + vp9 + ";"}
	cenc            = title{"cenc", "m.mpd", pack + mixed + ";" + oneKey + "--clear_lead 0"}
	cbcsWithLead    = title{"cbcs", "m.mpd", pack + h264 + ";" + oneKey + "--clear_lead 3 --protection_scheme cbcs"}
	cbcsInHLS       = title{"cbcs", "master.m3u8", cbcsWithLead.options}
	keyPerRung      = title{"key-per-rung", "m.mpd", pack + h264 + ";" + keyForEach}
	keyPerRungInHLS = title{"key-per-rung", "master.m3u8", keyPerRung.options}
	rotatingKeys    = title{
		"rotating-keys", "m.mpd", pack + h264 + ";" + oneKey + "--clear_lead 0 --crypto_period_duration 2",
	}
)

func packager(tb testing.TB) string {
	tb.Helper()
	name := "packager-" + cmp.Or(map[string]string{"darwin": "osx"}[runtime.GOOS], runtime.GOOS) + "-" +
		cmp.Or(map[string]string{"amd64": "x64"}[runtime.GOARCH], runtime.GOARCH)
	path, _ := filepath.Abs(filepath.Join(playersDir, "shaka-packager/bin", name))
	if os.Chmod(path, 0o700) != nil { //nolint:gosec // it is a program
		testenv.Missing(tb, "Shaka Packager; run `make players`")
	}
	return path
}

func packageTitle(tb testing.TB, dir string, seconds int, options string) {
	tb.Helper()
	encoding, packaging, _ := strings.Cut(options, ";")
	output(tb, ffmpeg(tb, dir, words(fmt.Sprintf(
		"-v error -t %d -f lavfi -i testsrc2=s=512x288:r=12 -map 0 -map 0 -map 0 "+
			"-s:v:0 192x108 -b:v:0 150k -s:v:1 320x180 -b:v:1 400k -b:v:2 900k %s all.mp4", seconds, encoding))...))
	packageRungs(tb, dir, packaging)
}

// packageRungs packages the three tracks of all.mp4.
func packageRungs(tb testing.TB, dir, options string) {
	tb.Helper()
	args := words("--segment_duration 1 --mpd_output m.mpd --hls_master_playlist_output master.m3u8 " +
		strings.Replace(options, inFiles, "", 1))
	for rung := range heights {
		layout := "init_segment=init%[1]d.mp4,segment_template=%[1]d-$Number%%03d$.m4s"
		if strings.Contains(options, inFiles) {
			layout = "output=file%[1]d.mp4"
		}
		args = append(args, fmt.Sprintf("in=all.mp4,stream=%[1]d,playlist_name=v%[1]d.m3u8,drm_label=%[1]d,bw=%[2]d,"+
			layout, rung, []int{150e3, 400e3, 900e3}[rung]))
	}
	if !strings.Contains(options, inFiles) {
		args = append(args, "--generate_static_live_mpd")
	}
	cmd := exec.CommandContext(tb.Context(), packager(tb), args...)
	cmd.Dir = dir
	output(tb, cmd)
}

func (m title) inOneFile(t *testing.T) bool { return len(paths(m.dir(t), 0)) == 0 }

// listing returns each rung's segments, with their URLs at the edge, as a manifest that comes through the edge has
// them.
func listing(tb testing.TB, r *edgetest.Rig, name string, fields ...string) (listed [][]manifest.Segment) {
	tb.Helper()
	parse := func(url string) *manifest.Document {
		doc, err := manifest.Parse(r.Get(url, fields...).Body, manifest.Source{URL: url})
		if err != nil {
			tb.Fatal(url, err)
		}
		return doc
	}
	renditions := slices.DeleteFunc(parse(r.URL + "/" + name).Sets[0].Renditions, func(r manifest.Rendition) bool {
		return !r.Video
	})
	slices.SortFunc(renditions, func(a, b manifest.Rendition) int { return cmp.Compare(a.Kbps, b.Kbps) })
	for _, rendition := range renditions {
		if rendition.PlaylistURL != "" {
			rendition.Segments = parse(rendition.PlaylistURL).Playlist.List
		}
		if rendition.Segments == nil {
			tb.Fatalf("%s lists no segments: %s", name, rendition.Never)
		}
		var all []manifest.Segment
		for s, ok := rendition.Segments.First(); ok; s, ok = rendition.Segments.At(s.StartSec + s.DurationSec + 0.01) {
			all = append(all, s)
		}
		listed = append(listed, all)
	}
	return listed
}

// fromDisk returns what the origin has at a URL of the edge's.
func fromDisk(dir, url string) []byte {
	file, span, isSpan := manifest.CutSpan(url)
	data, err := os.ReadFile(filepath.Join(dir, filepath.Base(file)))
	if err != nil {
		return nil
	}
	if isSpan {
		return data[span.First : span.Last+1]
	}
	return data
}

// decode returns the frames of segments that are played behind an init segment, which is nil for MPEG-TS.
func decode(t *testing.T, dir string, init []byte, bodies ...[]byte) []string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "played")
	if err := os.WriteFile(file, decrypted(t, dir, init, bodies), 0o600); err != nil {
		t.Fatal(err)
	}
	return frames(t, "0:v", "-i", file)
}

func trustAES128(c *edge.Config) { c.SubstituteAES128 = true }

func TestOtherPackagingsGiveOnlyTrueFramesOnTime(t *testing.T) {
	for _, m := range []title{
		dashMixed, dashFromPlain, packagedMixed, segmentBase, hlsRanges, singleFile, hlsTSRanges, packagedAV1,
		packagedVP9, cenc, cbcsWithLead, cbcsInHLS, hlsSealed,
	} {
		t.Run(m.name+"/"+m.manifest, func(t *testing.T) {
			t.Parallel()
			dir := m.dir(t)
			r := edgetest.Start(t, site(dir), edgetest.Closest, trustAES128)
			m.force(t, r)
			listed := listing(t, r, m.manifest)
			init := fromDisk(dir, listed[1][0].InitURL)
			var bodies [][]byte
			var want []string
			for number, rung := range forced {
				got, source := r.Get(listed[1][number].URL), listed[rung][number]
				if (got.CacheStatus() == edgetest.Virtual) != (rung != 1) {
					t.Fatalf("segment %d: %s; %s", number, got.CacheStatus(), r.Decision(got).Reason)
				}
				ownInit, own := fromDisk(dir, source.InitURL), fromDisk(dir, source.URL)
				if shown, wanted := shownMS(t, init, got.Body), shownMS(t, ownInit, own); !slices.Equal(shown, wanted) {
					t.Errorf("segment %d is shown at %v ms, not %v", number, shown, wanted)
				}
				bodies, want = append(bodies, got.Body), append(want, decode(t, dir, ownInit, own)...)
			}
			got := decode(t, dir, init, bodies...)
			if !slices.Equal(got, want) || len(got) < segments*framesPerSegment {
				t.Errorf("decoded\n%v\nwant\n%v", got, want)
			}
			if asked := r.Origin.Requests("nearhit-bytes"); len(asked) > 0 {
				t.Errorf("the origin was asked for %s", asked[0].URL)
			}
		})
	}
}

func TestBrowsersPlayOtherPackagingsAcrossASeek(t *testing.T) {
	t.Run("chromium", func(t *testing.T) {
		playForcedHits(t, play, map[string][]title{
			"dashjs": {dashMixed, segmentBase, packagedVP9, cenc},
			"shaka":  {dashFromPlain, segmentBase, packagedAV1, cbcsWithLead},
			"hlsjs":  {packagedMixed, hlsTSRanges, hlsSealed},
		})
	})
	t.Run("firefox", func(t *testing.T) {
		playForcedHits(t, playInFirefox, map[string][]title{
			"dashjs": {dashFromPlain, segmentBase, packagedAV1, cbcsWithLead},
			"shaka":  {dashMixed, packagedVP9, cenc},
			"hlsjs":  {packagedMixed, hlsTSRanges, hlsSealed},
		})
	})
}

func TestCheckReadsALocalFileAndNamesEachTreatment(t *testing.T) {
	for m, want := range map[title][2]string{
		segmentBase:     {check.Substituted},
		hlsRanges:       {check.Substituted},
		cbcsWithLead:    {check.Substituted},
		hlsSealed:       {check.Steered, "--substitute-aes-128"},
		keyPerRung:      {check.Steered, "different keys"},
		keyPerRungInHLS: {check.Steered, "different keys"},
		rotatingKeys:    {check.Steered, "key"},
	} {
		t.Run(m.name+"/"+m.manifest, func(t *testing.T) {
			t.Parallel()
			sets, err := check.Title(t.Context(), filepath.Join(m.dir(t), m.manifest), check.Options{},
				func(int, int) {})
			if err != nil {
				t.Fatal(err)
			}
			for _, r := range slices.DeleteFunc(sets[0].Renditions, func(r check.Rendition) bool {
				return r.Height == 0
			}) {
				if r.Treatment != want[0] || !strings.Contains(r.Reason, want[1]) {
					t.Errorf("%+v, want %v", r, want)
				}
			}
		})
	}
}

func TestPlayersThatAskByRangeGetTheOriginsManifestAndShareTheCache(t *testing.T) {
	t.Parallel()
	dir := segmentBase.dir(t)
	r := edgetest.Start(t, site(dir), func(c *edge.Config) { c.Policy = "a3c" })
	const firefox, television = "Mozilla/5.0 (X11; Linux x86_64) Gecko/20100101 Firefox/140.0", "SomeTV/1.0"
	if got := r.Get("/m.mpd", "User-Agent", television); !bytes.Equal(got.Body, fromDisk(dir, "m.mpd")) {
		t.Errorf("an untried player got\n%s", got.Body)
	}
	segment := listing(t, r, "m.mpd", "User-Agent", firefox)[1][2]
	file, span, _ := manifest.CutSpan(segment.URL)
	r.Get(segment.URL, "User-Agent", firefox)
	got := r.Get(file, "User-Agent", television, "Range", fmt.Sprintf("bytes=%d-%d", span.First, span.Last))
	wantRange := fmt.Sprintf("bytes %d-%d/%d", span.First, span.Last, len(fromDisk(dir, file)))
	if got.Status != http.StatusPartialContent || got.CacheStatus() != "nearhit;hit" ||
		got.Header.Get("Content-Range") != wantRange || !bytes.Equal(got.Body, fromDisk(dir, segment.URL)) {
		t.Errorf("%d, %d bytes, %v", got.Status, len(got.Body), got.Header)
	}
	if d := r.Decision(got); d.RequestedKbps != 400 || d.PositionSec != 2 {
		t.Errorf("logged as %+v", d)
	}
}

// A viewer keeps the URLs of a split manifest, whatever the edge has forgotten and the origin can do.
func TestSpanURLsWorkWithoutTheirManifest(t *testing.T) {
	t.Parallel()
	body := bytes.Repeat([]byte("0123456789"), 1000)
	for name, origin := range map[string]http.HandlerFunc{
		"ranges": func(w http.ResponseWriter, r *http.Request) {
			http.ServeContent(w, r, "f.mp4", time.Unix(1e9, 0), bytes.NewReader(body))
		},
		"no ranges": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Cache-Control", "max-age=60")
			w.Header().Set("Content-Length", "10000")
			_, _ = w.Write(body)
		},
	} {
		r := edgetest.Start(t, origin, edgetest.Closest)
		url := manifest.SpanURL("/f.mp4?v=1", manifest.Span{First: 1003, Last: 5002})
		for range 2 {
			got := r.Get(url)
			if got.Status != http.StatusOK || !bytes.Equal(got.Body, body[1003:5003]) ||
				got.Header.Get("Content-Range") != "" {
				t.Errorf("%s: %d, %d bytes, %v", name, got.Status, len(got.Body), got.Header)
			}
		}
		got := r.Get(url, "Range", "bytes=3990-")
		if got.Status != http.StatusPartialContent || !bytes.Equal(got.Body, body[4993:5003]) {
			t.Errorf("%s, resumed: %d, %q", name, got.Status, got.Body)
		}
		if got := r.Do(http.MethodHead, url); got.Header.Get("Content-Length") != "4000" ||
			len(r.Origin.Requests("/f.mp4?v=1")) != 1 {
			t.Errorf("%s: %v after %d fetches", name, got.Header, len(r.Origin.Requests("")))
		}
		if got := r.Get(manifest.SpanURL("/f.mp4?v=1", manifest.Span{
			First: 9000,
			Last:  12000,
		})); got.Status != http.StatusBadGateway {
			t.Errorf("%s, past the end: %d", name, got.Status)
		}
	}
}

func TestRangesStayWhereTheOriginRedirectsTheirFile(t *testing.T) {
	t.Parallel()
	dir := hlsRanges.dir(t)
	r := edgetest.Start(t, http.HandlerFunc(func(w http.ResponseWriter, q *http.Request) {
		if q.URL.Path == "/file1.mp4" {
			http.Redirect(w, q, "http://cdn.invalid/file1.mp4", http.StatusFound)
			return
		}
		site(dir).ServeHTTP(w, q)
	}), edgetest.Closest)
	r.Get("/master.m3u8")
	moved, other := r.Get("/v1.m3u8").Body, r.Get("/v0.m3u8").Body
	if !bytes.Equal(moved, fromDisk(dir, "v1.m3u8")) || !bytes.Contains(other, []byte("nearhit-bytes")) {
		t.Errorf("%s\n%s", moved, other)
	}
	r.Do(http.MethodOptions, manifest.SpanURL("/file0.mp4", manifest.Span{Last: 9}))
	if len(r.Origin.Requests("nearhit-bytes")) > 0 {
		t.Error("a preflight took the span's URL to the origin")
	}
}

func TestPurgeOfASingleFileRenewsItsRanges(t *testing.T) {
	t.Parallel()
	dir, replaced := segmentBase.dir(t), atomic.Bool{}
	r := edgetest.Start(t, http.HandlerFunc(func(w http.ResponseWriter, q *http.Request) {
		body := fromDisk(dir, q.URL.Path)
		if at := bytes.Index(body, []byte("sidx")); replaced.Load() && q.URL.Path == "/file1.mp4" {
			body[at+31+8*int(body[at+4])]++ // the first segment is a byte longer
		}
		http.ServeContent(w, q, q.URL.Path, time.Unix(1e9, 0), bytes.NewReader(body))
	}), edgetest.Closest)
	before := listing(t, r, "m.mpd")[1][1].URL
	replaced.Store(true)
	r.Do(http.MethodPost, r.AdminURL+"/api/v1/purge?url=/file1.mp4")
	if after := listing(t, r, "m.mpd")[1][1].URL; after == before || r.Get("/m.mpd").Header.Get("Last-Modified") != "" {
		t.Errorf("the manifest still has %s, or a date", after)
	}
}
