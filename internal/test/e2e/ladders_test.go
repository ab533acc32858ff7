package e2e

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/test/edgetest"
	"github.com/nearhit/nearhit/internal/test/testenv"
)

const drawnSegments = 6 // of one second

type drawnRung struct {
	Reorders, OpenGOP bool
	FPS               int
	Audio             string
}

// A run is segments that a player asks for in a row, in one rendition. A switch or a seek begins the next.
type run struct{ Rung, First, Count int }

type drawnCase struct {
	Codec, Container, Policy string
	Rungs                    [3]drawnRung
	Cached                   [3][]bool
	Runs                     []run
}

var (
	containers = []string{"ts", "fmp4", "dash", "ts-ranges", "aes-128", "segment-base", "cenc", "cbcs"}
	// packagings holds Shaka Packager's options for the containers that it makes.
	packagings = map[string]string{
		"segment-base": inFiles,
		"cenc":         oneKey + "--clear_lead 0",
		"cbcs":         oneKey + "--clear_lead 2 --protection_scheme cbcs",
	}
)

func (c *drawnCase) hasAudio() bool { return c.Container != "dash" && packagings[c.Container] == "" }

// Rungs are mostly alike, or hardly any would stand in for another.
func drawCase(t *rapid.T, container string) (c drawnCase) {
	var oneIn func(n int) bool // n is a power of two; rapid's numbers favour the small
	oneIn = func(n int) bool { return n == 1 || (rapid.Bool().Draw(t, "coin") && oneIn(n/2)) }
	pick := func(from ...string) string { return rapid.SampledFrom(from).Draw(t, "pick") }
	c.Codec, c.Container, c.Policy = pick("h264", "h265"), container, pick("closest", "highest")
	if _, packaged := packagings[container]; packaged && oneIn(2) {
		c.Codec = pick("av1", "vp9")
	}
	base := drawnRung{Reorders: !oneIn(4), OpenGOP: oneIn(8), FPS: 12, Audio: "48000:2"}
	for i := range c.Rungs {
		r := base
		r.Reorders, r.OpenGOP = r.Reorders != oneIn(8), r.OpenGOP != oneIn(8)
		if oneIn(8) {
			r.FPS = 24
		}
		if oneIn(8) {
			r.Audio = pick("44100:2", "48000:1")
		}
		c.Rungs[i] = r
		if container == "aes-128" { // the operator vouches for these
			c.Rungs[i], c.Rungs[i].OpenGOP = base, false
		}
		for range drawnSegments {
			c.Cached[i] = append(c.Cached[i], oneIn(2))
		}
	}
	for range 4 {
		first := rapid.IntRange(0, drawnSegments-2).Draw(t, "first")
		c.Runs = append(c.Runs, run{
			rapid.IntRange(0, 2).Draw(t, "rung"), first,
			drawnSegments - first - rapid.IntRange(0, min(2, drawnSegments-first-2)).Draw(t, "left"),
		})
	}
	return c
}

func (c *drawnCase) encode(t *testing.T, dir string) (manifest string) {
	t.Helper()
	args := fmt.Sprintf("-v error -t %[1]d -f lavfi -i testsrc2=s=192x108:r=24 -t %[1]d -f lavfi -i sine=r=48000 "+
		"-c:a aac -pix_fmt yuv420p ", drawnSegments)
	for i, r := range c.Rungs {
		reordered, open := map[bool]int{true: 3}[r.Reorders], map[bool]int{true: 1}[r.OpenGOP]
		params := fmt.Sprintf("keyint=%[1]d:min-keyint=%[1]d:scenecut=0:b-adapt=0:bframes=%d:open-gop=%d",
			r.FPS, reordered, open)
		args += fmt.Sprintf("-map 0 -s:v:%[1]d %dx%d -b:v:%[1]d %[4]dk -r:v:%[1]d %[5]d ",
			i, 64*(i+1), 36*(i+1), 50<<i, r.FPS)
		switch c.Codec {
		case "av1", "vp9":
			args += map[string]string{"av1": av1, "vp9": vp9}[c.Codec] +
				fmt.Sprintf("-g:v:%[1]d %d -keyint_min:v:%[1]d %[2]d ", i, r.FPS)
		case "h264":
			args += fmt.Sprintf("-c:v libx264 -profile:v:%[1]d %s -x264-params:v:%[1]d %[3]s ",
				i, map[bool]string{true: "high", false: "baseline"}[r.Reorders], params)
		default:
			args += fmt.Sprintf("-c:v libx265 -tag:v hvc1 -x265-params:v:%d log-level=none:pools=1:%s ", i, params)
		}
		if rate, channels, _ := strings.Cut(r.Audio, ":"); c.hasAudio() {
			args += fmt.Sprintf("-map 1 -ar:a:%[1]d %s -ac:a:%[1]d %[3]s -b:a:%[1]d %[4]dk ", i, rate, channels, 24+8*i)
		}
	}
	const muxed = "-f hls -hls_time 1 -hls_playlist_type vod -master_pl_name master.m3u8 -var_stream_map " +
		"v:0,a:0|v:1,a:1|v:2,a:2 "
	if options, packaged := packagings[c.Container]; packaged {
		output(t, ffmpeg(t, dir, words(args+"-preset veryfast all.mp4")...))
		packageRungs(t, dir, options)
		return "m.mpd"
	}
	args += "-preset veryfast " + map[string]string{
		"ts":        muxed + "-hls_segment_filename %v-%03d.ts v%v.m3u8",
		"ts-ranges": muxed + "-hls_flags single_file v%v.m3u8",
		"aes-128":   muxed + "-hls_enc 1 -hls_enc_key 0123456789abcdef -hls_segment_filename %v-%03d.ts v%v.m3u8",
		"fmp4": muxed +
			"-hls_segment_type fmp4 -hls_fmp4_init_filename init%v.mp4 -hls_segment_filename %v-%03d.m4s v%v.m3u8",
		"dash": "-f dash -seg_duration 1 -init_seg_name init$RepresentationID$.mp4 -adaptation_sets " +
			"id=0,streams=v " + byNumber,
	}[c.Container]
	output(t, ffmpeg(t, dir, words(args)...))
	return cmp.Or(map[string]string{"dash": "m.mpd"}[c.Container], "master.m3u8")
}

// audioJumpSec returns the most by which an audio frame does not start where the one before ends.
func audioJumpSec(t *testing.T, file string) (worst float64) {
	t.Helper()
	text, err := exec.CommandContext(t.Context(), testenv.Program(t, "ffprobe"), "-v", "quiet", "-select_streams", "a",
		"-show_entries", "frame=pts_time,channels", "-of", "csv=p=0", file).Output()
	if err != nil {
		t.Fatal(err)
	}
	var starts []float64
	channels := map[string]bool{}
	for line := range strings.FieldsSeq(string(text)) {
		start, count, _ := strings.Cut(line, ",")
		sec, _ := strconv.ParseFloat(start, 64)
		starts, channels[strings.Trim(count, ",")] = append(starts, sec), true
	}
	if len(starts) < 20 || len(channels) != 1 {
		t.Fatalf("%d audio frames, with %v channels", len(starts), channels)
	}
	for i := 3; i < len(starts); i++ { // the first is the encoder's priming
		worst = max(worst, math.Abs(starts[i]-starts[i-1]-(starts[2]-starts[1])))
	}
	return worst
}

// play checks each run that has a virtual hit, and returns how many there were.
func (c *drawnCase) play(t *testing.T) (virtualHits int) {
	dir := t.TempDir()
	manifest := c.encode(t, dir)
	scout := edgetest.Start(t, site(dir), edgetest.Closest)
	listed := listing(t, scout, manifest)
	r := edgetest.StartBefore(t, scout.Origin, trustAES128, func(config *edge.Config) { config.Policy = c.Policy })
	pathOf := func(rung, number int) string { return strings.TrimPrefix(listed[rung][number].URL, scout.URL) }
	// The cache is filled before the title is known, so that the edge has seen nothing of its renditions.
	r.Warm(c.cachedPaths(func(rung int) int { return len(listed[rung]) }, pathOf)...)
	r.Get("/" + manifest)
	truth := map[int][]string{}
	for _, run := range c.Runs {
		r.Get(fmt.Sprintf("/v%d.m3u8", run.Rung))
		var bodies [][]byte
		var served []int
		for number := run.First; number < min(len(listed[run.Rung]), run.First+run.Count); number++ {
			got, rung := r.Get(pathOf(run.Rung, number)), run.Rung
			if got.CacheStatus() == edgetest.Virtual {
				d := r.Decision(got)
				rung = slices.Index(d.LadderKbps, d.ServedKbps)
				virtualHits++
			}
			bodies, served = append(bodies, got.Body), append(served, rung)
		}
		if !slices.ContainsFunc(served, func(rung int) bool { return rung != run.Rung }) {
			continue
		}
		var want []string
		for i, rung := range served {
			if truth[rung] == nil {
				var own [][]byte
				for _, s := range listed[rung] {
					own = append(own, fromDisk(dir, s.URL))
				}
				truth[rung] = decode(t, dir, fromDisk(dir, listed[rung][0].InitURL), own...)
			}
			want = append(want, truth[rung][(run.First+i)*c.Rungs[rung].FPS:][:c.Rungs[rung].FPS]...)
		}
		file := filepath.Join(dir, "played")
		err := os.WriteFile(file, decrypted(t, dir, fromDisk(dir, listed[run.Rung][0].InitURL), bodies), 0o600)
		if err != nil {
			t.Fatal(err)
		}
		if got := frames(t, "0:v", "-i", file); !slices.Equal(got, want) {
			t.Errorf("%+v\n%+v, served as %v, gave %d frames for %d:\n%v\nwant\n%v",
				c, run, served, len(got), len(want), got, want)
		}
		if !c.hasAudio() {
			continue
		}
		if jumpSec := audioJumpSec(t, file); jumpSec > 0.001 {
			t.Errorf("%+v\n%+v, served as %v: the audio jumps by %.3f s", c, run, served, jumpSec)
		}
	}
	return virtualHits
}

func (c *drawnCase) cachedPaths(countOf func(rung int) int, pathOf func(rung, number int) string) (paths []string) {
	for rung, cached := range c.Cached {
		for number := range min(len(cached), countOf(rung)) {
			if cached[number] {
				paths = append(paths, pathOf(rung, number))
			}
		}
	}
	return paths
}

func TestDrawnLaddersGiveOnlyTrueFramesAndUnbrokenAudio(t *testing.T) {
	t.Parallel()
	seeds, virtualHits := 32, map[string]*atomic.Int64{}
	for _, container := range containers {
		virtualHits[container] = &atomic.Int64{}
	}
	if os.Getenv("SOAK") != "" {
		seeds = 200
	}
	t.Cleanup(func() {
		for container, count := range virtualHits {
			t.Logf("%s: %d virtual hits", container, count.Load())
			if count.Load() == 0 && !t.Skipped() {
				t.Errorf("no title in %s had a virtual hit", container)
			}
		}
	})
	testenv.Program(t, "ffmpeg")
	for seed := range seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			c := rapid.Custom(func(t *rapid.T) drawnCase {
				return drawCase(t, containers[seed%len(containers)])
			}).Example(seed)
			virtualHits[c.Container].Add(int64(c.play(t)))
		})
	}
}
