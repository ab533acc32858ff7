package e2e

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func delayed(by time.Duration, origin http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, ".m4s") && !strings.HasPrefix(r.URL.Path, "/3-") {
			time.Sleep(by)
		}
		origin.ServeHTTP(w, r)
	})
}

func TestPrefetchTurnsAFirstViewingIntoHits(t *testing.T) {
	dir, playSec := t.TempDir(), scaled(20, 300)
	output(t, ffmpeg(t, dir, encodeArgs(fmt.Sprint("-t ", playSec+100), h264+dash+"-seg_duration 2 "+byNumber)...))
	for _, mode := range []string{"off", "next", "predict"}[scaled(2, 0):] {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			r := edgetest.Start(t, delayed(300*time.Millisecond, site(dir)), func(c *edge.Config) {
				c.Policy = "a3c"
				c.Prefetch = mode
			})
			play(t, r.URL, playback{Player: "dashjs", URL: "/m.mpd", Rate: 1, ForSec: float64(playSec)})
			s := r.Status()
			hits := float64(s.Video.Hits) / float64(s.Video.Hits+s.Video.Virtual+s.Video.Fetches)
			unused := float64(s.Prefetch.FetchedBytes-s.Prefetch.UsedBytes) / float64(max(1, s.Prefetch.FetchedBytes))
			t.Logf("%.1f%% real hits of %+v; %.1f%% of prefetched bytes unused", 100*hits, s.Video, 100*unused)
			// Filling the buffer is most of a short viewing, so only `make soak` holds the stated bounds.
			if mode != "off" && (hits < float64(scaled(15, 85))/100 || unused > float64(scaled(50, 15))/100) {
				t.Fail()
			}
		})
	}
}

const transcoded = "nearhit;hit;detail=transcoded"

// startTranscoder has the top rendition of every other segment, and an origin that it has found slow.
// With a login, which is a field and its value, the origin wants that for segments.
func startTranscoder(t *testing.T, m title, program string, login ...string) *edgetest.Rig {
	t.Helper()
	dir := m.dir(t)
	origin := http.NewServeMux()
	origin.HandleFunc("/", func(w http.ResponseWriter, q *http.Request) {
		switch {
		case login != nil && strings.HasSuffix(q.URL.Path, ".m4s") && q.Header.Get(login[0]) != login[1]:
			w.WriteHeader(http.StatusForbidden)
		case q.Header.Get("Range") == "bytes=0-0":
			site(dir).ServeHTTP(w, q)
		default:
			delayed(2*time.Second, site(dir)).ServeHTTP(w, q)
		}
	})
	origin.HandleFunc("/without-top.mpd", func(w http.ResponseWriter, _ *http.Request) {
		whole, _ := os.ReadFile(dir + "/m.mpd")
		_, _ = w.Write(regexp.MustCompile(`(?s)<Representation id="2".*?</Representation>`).ReplaceAll(whole, nil))
	})
	r := edgetest.Start(t, origin, edgetest.Closest, func(c *edge.Config) {
		c.Policy, c.Transcoders, c.FFmpeg, c.Logger = "lower", 2, program, slog.New(slog.DiscardHandler)
	})
	r.Get("/m.mpd")
	warmed := make(chan struct{})
	for number := 1; number < segments; number += 2 {
		go func() {
			r.Do("GET", paths(dir, 2)[number], append([]string{"User-Agent", fmt.Sprint(number)}, login...)...)
			warmed <- struct{}{}
		}()
	}
	for range segments / 2 {
		<-warmed
	}
	return r
}

func TestBrowserPlaysAcrossTranscodedSegments(t *testing.T) {
	r := startTranscoder(t, dashByNumber, "ffmpeg")
	play(t, r.URL, playback{Player: "dashjs", URL: "/m.mpd", Height: heights[1], Rate: 3, Seek: true})
	made := slices.DeleteFunc(r.Decisions(segments, decisions.Filter{}), func(d decisions.Record) bool {
		return d.Source != decisions.Transcoded
	})
	if len(made) < 2 {
		t.Errorf("only %d segments were transcoded", len(made))
	}
}

func TestTranscodedPicturesHaveTheOriginalsSizeAndTimes(t *testing.T) {
	for _, m := range []title{dashByNumber, dashChunked} {
		dir, r := m.dir(t), startTranscoder(t, m, "ffmpeg")
		init, _ := os.ReadFile(dir + "/init1.mp4")
		original, _ := os.ReadFile(dir + paths(dir, 1)[3])
		got := r.Get(paths(dir, 1)[3])
		if got.CacheStatus() != transcoded || got.Header.Get("Cache-Control") != "no-store" ||
			got.Header.Get("Etag") != "" {
			t.Fatal(m.name, got.Header)
		}
		var shown [2]string
		for i, segment := range [][]byte{original, got.Body} {
			cmd := ffmpeg(t, "", "-xerror", "-copyts", "-i", "-", "-vf", "showinfo", "-f", "null", "-")
			cmd.Stdin = bytes.NewReader(slices.Concat(init, segment))
			shown[i] = fmt.Sprint(regexp.MustCompile(`pts_time:\S+| s:\d+x\d+`).FindAllString(output(t, cmd), -1))
		}
		if shown[0] != shown[1] || strings.Count(shown[0], "pts_time") != framesPerSegment {
			t.Errorf("%s: got\n%s\nwant\n%s", m.name, shown[1], shown[0])
		}
	}
}

func TestTranscodedSegmentGoesOnlyToViewersWhoMayHaveItsSource(t *testing.T) {
	t.Parallel()
	r, path := startTranscoder(t, dashByNumber, "ffmpeg"), paths(dashByNumber.dir(t), 1)[3]
	if got := r.Get(path).CacheStatus(); got != transcoded {
		t.Fatal(got)
	}
	r.Get("/without-top.mpd", "User-Agent", "limited")
	if got := r.Get(path, "User-Agent", "limited").CacheStatus(); !strings.Contains(got, "fwd=uri-miss") {
		t.Error(got)
	}
}

func TestTranscodedSegmentIsGuardedAsItsSourceIs(t *testing.T) {
	t.Parallel()
	r, path := startTranscoder(t, dashByNumber, "ffmpeg", "Cookie", "paid"), paths(dashByNumber.dir(t), 1)[3]
	if got := r.Get(path, "Cookie", "paid").CacheStatus(); got != transcoded {
		t.Fatal(got)
	}
	for _, fields := range [][]string{nil, {"Cookie", "unpaid"}} {
		if got := r.Get(path, fields...); got.Status != http.StatusForbidden {
			t.Errorf("%v: %d, %s", fields, got.Status, got.CacheStatus())
		}
	}
}

func TestMissingOrFailingFFmpegFallsBackToTheOrigin(t *testing.T) {
	for _, program := range []string{"no-such-ffmpeg", "false", "true"} {
		t.Run(program, func(t *testing.T) {
			t.Parallel()
			got := startTranscoder(t, dashByNumber, program).Get(paths(dashByNumber.dir(t), 1)[3])
			if got.Status != http.StatusOK || !strings.Contains(got.CacheStatus(), "fwd=uri-miss") {
				t.Error(got.Status, got.Header)
			}
		})
	}
}
