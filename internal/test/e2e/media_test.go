package e2e

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/nearhit/nearhit/internal/test/edgetest"
	"github.com/nearhit/nearhit/internal/test/testenv"
)

const (
	segments         = 12
	framesPerSegment = 12
)

var (
	scratch string
	heights = []int{108, 180, 288}
)

func TestMain(m *testing.M) {
	scratch, _ = os.MkdirTemp("", "nearhit-e2e-")
	defer os.RemoveAll(scratch)
	m.Run()
}

func ffmpeg(tb testing.TB, dir string, args ...string) *exec.Cmd {
	tb.Helper()
	cmd := exec.CommandContext(tb.Context(), testenv.Program(tb, "ffmpeg"),
		append([]string{"-nostdin", "-hide_banner", "-nostats"}, args...)...)
	cmd.Dir = dir
	return cmd
}

func output(tb testing.TB, cmd *exec.Cmd) string {
	tb.Helper()
	text, err := cmd.CombinedOutput()
	if err != nil {
		tb.Fatalf("%s: %v\n%s", cmd, err, text[max(0, len(text)-2000):])
	}
	return string(text)
}

// A title is three renditions with audio in one-second segments. Rendition N's are named N-*.
// If options begin with pack, they are ffmpeg's for three files of video and, after a semicolon, Shaka Packager's.
type title struct{ name, manifest, options string }

const (
	h264 = "-c:v libx264 -preset veryfast -pix_fmt yuv420p -g 12 -sc_threshold 0 "
	h265 = "-c:v libx265 -preset ultrafast -pix_fmt yuv420p -tag:v hvc1 -x265-params " +
		"log-level=error:keyint=12:min-keyint=12:scenecut=0:open-gop="
	dash = "-f dash -seg_duration 1 -init_seg_name init$RepresentationID$.mp4 -adaptation_sets " +
		"id=0,streams=v|id=1,streams=a "
	hls = "-f hls -hls_time 1 -hls_playlist_type vod -master_pl_name master.m3u8 -var_stream_map " +
		"a:0,agroup:a,name:3|v:0,agroup:a,name:0|v:1,agroup:a,name:1|v:2,agroup:a,name:2 "

	byNumber = "-use_timeline 0 -media_seg_name $RepresentationID$-$Number%03d$.m4s m.mpd"
)

var (
	dashByNumber = title{"dash-number", "m.mpd", h264 + dash + byNumber}
	dashByTime   = title{"dash-time", "m.mpd", h264 + dash + "-media_seg_name $RepresentationID$-$Time%09d$.m4s m.mpd"}
	// Several moofs and key frames in a segment, and no sidx.
	dashChunked = title{
		"dash-chunked", "m.mpd", h264 + "-g 6 " + dash + "-streaming 1 -frag_type every_frame " + byNumber,
	}
	dashH265   = title{"dash-h265", "m.mpd", h265 + "0 " + dash + byNumber}
	openGOP    = title{"dash-open", "m.mpd", h265 + "1 " + dash + byNumber}
	tenBit     = title{"dash-10bit", "m.mpd", h264 + "-pix_fmt:v:1 yuv420p10le " + dash + byNumber}
	widePixels = title{"dash-wide", "m.mpd", h264 + "-s:v:1 240x180 -aspect 16:9 " + dash + byNumber}
	singleFile = title{"dash-single", "m.mpd", h264 + dash + "-single_file 1 -use_template 0 m.mpd"}
	hlsTS      = title{"hls-ts", "master.m3u8", h264 + hls + "-hls_segment_filename %v-%03d.ts v%v.m3u8"}
	hlsMP4     = title{
		"hls-fmp4", "master.m3u8",
		h264 + hls + "-hls_segment_type fmp4 -hls_fmp4_init_filename init%v.mp4 -hls_segment_filename " +
			"%v-%03d.m4s v%v.m3u8",
	}
	hlsSealed = title{
		"hls-aes", "master.m3u8",
		h264 + hls + "-hls_enc 1 -hls_enc_key 0123456789abcdef -hls_segment_filename %v-%03d.ts v%v.m3u8",
	}
)

func encodeArgs(inputOptions, options string) []string {
	return words(fmt.Sprintf(
		"-v error %[1]s -f lavfi -i testsrc2=s=512x288:r=12 %[1]s -f lavfi -i sine=r=48000 -map 0 -map 0 -map 0 -map "+
			"1 -c:a aac -b:a 32k "+
			"-s:v:0 192x108 -b:v:0 150k -s:v:1 320x180 -b:v:1 400k -b:v:2 900k %s", inputOptions, options))
}

// words splits a command line, in which | stands for a space within a word.
func words(line string) []string {
	args := strings.Fields(line)
	for i := range args {
		args[i] = strings.ReplaceAll(args[i], "|", " ")
	}
	return args
}

var encoded sync.Map

// dir makes the title when it is first needed.
func (m title) dir(t *testing.T) string {
	t.Helper()
	testenv.Program(t, "ffmpeg")
	dir := filepath.Join(scratch, m.name)
	once, _ := encoded.LoadOrStore(m.name, &sync.Once{})
	once.(*sync.Once).Do(func() {
		_ = os.Mkdir(dir, 0o700)
		if options, ok := strings.CutPrefix(m.options, pack); ok {
			packageTitle(t, dir, segments, options)
			return
		}
		output(t, ffmpeg(t, dir, encodeArgs(fmt.Sprint("-t ", segments), m.options)...))
		// ffmpeg names the first audio segment by its priming delay, but lists it at 0.
		_ = os.Rename(dir+"/3--00001024.m4s", dir+"/3-000000000.m4s")
	})
	return dir
}

// paths returns a rendition's segments, in order.
func paths(dir string, rung int) []string {
	files, _ := filepath.Glob(filepath.Join(dir, fmt.Sprint(rung, "-*[sS]")))
	for i := range files {
		files[i] = "/" + filepath.Base(files[i])
	}
	return files
}

// forced is the rendition that each segment will be served in, when the middle one is asked for.
var forced = [segments]int{1, 2, 2, 1, 0, 0, 2, 0, 1, 1, 0, 1}

func (m title) force(t *testing.T, r *edgetest.Rig) {
	t.Helper()
	pathOf := func(rung, number int) string { return paths(m.dir(t), rung)[number] }
	if m.inOneFile(t) {
		listed := listing(t, r, m.manifest)
		pathOf = func(rung, number int) string { return listed[rung][number].URL }
	}
	for number, rung := range forced {
		if rung != 1 {
			r.Warm(pathOf(rung, number))
		}
	}
}

// forcedOnly is a site that lets no other video segment be stored, for ffmpeg begins by reading every rendition.
func forcedOnly(dir string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for rung := range heights {
			if number := slices.Index(paths(dir, rung), r.URL.Path); number >= 0 && forced[number] != rung {
				w.Header().Set("Cache-Control", "no-store")
			}
		}
		site(dir).ServeHTTP(w, r)
	})
}

// site serves a folder of media, the players and their page.
func site(dir string) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/", http.FileServer(http.Dir(dir)))
	mux.Handle("/lib/", http.StripPrefix("/lib/", http.FileServer(http.Dir(playersDir))))
	mux.Handle("/testdata/", http.FileServer(http.Dir(".")))
	return mux
}

var frameLine = regexp.MustCompile(` s:(\d+x\d+) .*? checksum:([0-9A-F]{8})`)

// frames returns the size and checksum of each decoded frame.
func frames(t *testing.T, stream string, input ...string) (sums []string) {
	t.Helper()
	log := output(t, ffmpeg(t, "", append(input, "-map", stream, "-vf", "showinfo", "-fps_mode", "passthrough", "-f",
		"null", "-")...))
	// After a seek in HLS, ffmpeg feeds its decoder the end of a segment without its key frame, and shows none of that.
	if slices.Contains(input, "-ss") {
		_, log, _ = strings.Cut(log, "config out")
	}
	complaint := regexp.MustCompile(`(?im)^.*(error while decoding|concealing|non-existing|invalid nal).*$`).FindString(
		log)
	if complaint != "" {
		t.Errorf("ffmpeg says: %s", complaint)
	}
	for _, match := range frameLine.FindAllStringSubmatch(log, -1) {
		sums = append(sums, match[1]+" "+match[2])
	}
	return sums
}
