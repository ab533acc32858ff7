package crowd

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// widthStep tells the rungs apart on the screen: the pictures of rung r are (r+2) times as wide. They are tiny, so that
// a dozen players leave the processor idle.
const widthStep = 32

// Encode writes one title of the scenario into dir, for DASH and HLS alike, padded to its bitrates. It needs ffmpeg.
func Encode(ctx context.Context, s *scenario.Scenario, dir string) error {
	const framesPerSec = 8
	args := []string{
		"-v", "error", "-f", "lavfi", "-i",
		fmt.Sprintf("smptebars=size=320x180:rate=%d:duration=%g", framesPerSec, s.MaxVideoSec),
	}
	for rung, kbps := range s.LadderKbps {
		args = append(args, "-map", "0", fmt.Sprint("-s:v:", rung),
			fmt.Sprintf("%dx%d", (rung+2)*widthStep, (rung+2)*widthStep*9/16))
		for _, option := range []string{"b", "minrate", "maxrate", "bufsize"} {
			args = append(args, fmt.Sprintf("-%s:v:%d", option, rung), fmt.Sprintf("%gk", kbps))
		}
	}
	args = append(args, strings.Fields(fmt.Sprintf(
		"-c:v libx264 -preset ultrafast -pix_fmt yuv420p -x264-params nal-hrd=cbr:qpmin=20:scenecut=0 -g %g "+
			"-f dash -seg_duration %g -use_timeline 0 -adaptation_sets id=0,streams=v -hls_playlist 1",
		framesPerSec*s.SegmentSec, s.SegmentSec))...)
	said, err := exec.CommandContext(ctx, "ffmpeg", append(args, filepath.Join(dir, "m.mpd"))...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("encode the crowd's title with ffmpeg: %w: %s", err, said)
	}
	return nil
}

// titles serves that title under every folder's name, with manifests that lack the unlisted rungs.
func titles(dir string, unlisted []int) http.Handler {
	var ids []string
	for _, rung := range unlisted {
		ids = append(ids, strconv.Itoa(rung), fmt.Sprintf("media_%d.m3u8", rung))
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		name := path.Base(r.URL.Path)
		body, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil {
			http.NotFound(w, r)
			return
		}
		if name == "m.mpd" || name == "master.m3u8" {
			body = manifest.Without(body, ids, "")
		}
		w.Header().Set("Content-Type", cmp.Or(
			map[string]string{".mpd": "application/dash+xml", ".m3u8": "application/vnd.apple.mpegurl"}[path.Ext(name)],
			"video/mp4"))
		w.Header().Set("Cache-Control", "max-age=86400")
		w.Header().Set("Access-Control-Allow-Origin", "*")
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(body))
	})
}
