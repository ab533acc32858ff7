package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/test/edgetest"
)

var meanLuma = regexp.MustCompile(` mean:\[(\d+) `)

// Two broadcasts use the same names, one all black and one all white. A viewer of each must see only its own.
func TestLiveStreamPlaysAcrossAnEncoderRestart(t *testing.T) {
	const hlsLive = "-f hls -hls_time 1 -hls_list_size 0 -master_pl_name master.m3u8 "
	for _, m := range []title{
		{"dash", "m.mpd", "-f dash -seg_duration 1 -window_size 100 m.mpd"},
		{"hls", "master.m3u8", hlsLive + "-hls_flags temp_file v.m3u8"},
		{"hls-one-file", "master.m3u8", hlsLive + "-hls_flags single_file v.m3u8"},
	} {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			r := edgetest.Start(t, site(dir), edgetest.Closest)
			for _, broadcast := range []struct{ colour, luma string }{{"black", "16"}, {"white", "235"}} {
				encoder := ffmpeg(t, dir, strings.Fields("-v error -re -t 120 -f lavfi -i color=s=160x90:r=12:c="+
					broadcast.colour+" -b:v 100k "+h264+"-tune zerolatency "+m.options)...)
				if err := encoder.Start(); err != nil {
					t.Fatal(err)
				}
				edgetest.Eventually(t, "the stream to start", func() bool {
					playlist, _ := os.ReadFile(filepath.Join(dir, "v.m3u8"))
					_, err := os.Stat(filepath.Join(dir, "chunk-stream0-00004.m4s"))
					return strings.Count(string(playlist), "#EXTINF") > 3 || err == nil
				})
				const frameCount = 4 * framesPerSegment
				log := output(t, ffmpeg(t, "", "-i", r.URL+"/"+m.manifest, "-frames:v", fmt.Sprint(frameCount), "-vf",
					"showinfo", "-fps_mode", "passthrough", "-f", "null", "-"))
				shown := map[string]int{}
				for _, match := range meanLuma.FindAllStringSubmatch(log, -1) {
					shown[match[1]]++
				}
				if len(shown) != 1 || shown[broadcast.luma] < frameCount {
					t.Errorf("the %s broadcast showed frames of these brightnesses: %v", broadcast.colour, shown)
				}
				_ = encoder.Process.Kill()
				_ = encoder.Wait()
				files, _ := filepath.Glob(filepath.Join(dir, "*"))
				for _, file := range files {
					_ = os.Remove(file)
				}
			}
		})
	}
}
