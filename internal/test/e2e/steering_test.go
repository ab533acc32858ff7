package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

// A narrowSite shares one rate among all segments that it sends, while it has one.
type narrowSite struct {
	http.Handler
	kbps atomic.Int64
	mu   sync.Mutex
}

type narrowWriter struct {
	http.ResponseWriter
	site *narrowSite
}

func (s *narrowSite) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if strings.HasSuffix(r.URL.Path, ".m4s") {
		w = narrowWriter{w, s}
	}
	s.Handler.ServeHTTP(w, r)
}

func (w narrowWriter) Write(p []byte) (int, error) {
	for chunk := range slices.Chunk(p, 4000) {
		if kbps := w.site.kbps.Load(); kbps > 0 {
			w.site.mu.Lock()
			time.Sleep(time.Duration(8*len(chunk)) * time.Millisecond / time.Duration(kbps))
			w.site.mu.Unlock()
		}
		if _, err := w.ResponseWriter.Write(chunk); err != nil {
			return 0, err
		}
		w.ResponseWriter.(http.Flusher).Flush()
	}
	return len(p), nil
}

// The players run in real time with their own settings, so this test has the machine to itself.
func TestUnchangedPlayersAreSteeredToTheCachedRungAndClimbAgain(t *testing.T) {
	const seconds, congestedSegments, cachedKbps = 120, 16, 400
	dir := t.TempDir()
	packageTitle(t, dir, seconds, h264+"-g 24 -preset ultrafast;--segment_duration 2 "+keyForEach)
	for rung := range heights { // hls.js knows no Clear Key in a playlist, and plays it by the page's keys
		path := filepath.Join(dir, fmt.Sprintf("v%d.m3u8", rung))
		_ = os.WriteFile(path, regexp.MustCompile(`#EXT-X-KEY.*\n`).ReplaceAll(fromDisk(dir, path), nil), 0o600)
	}
	// Shaka Packager names each adaptation set as its own partner, and dash.js then stays in one.
	_ = os.WriteFile(dir+"/m.mpd",
		regexp.MustCompile(`2016" value="[\d,]+"`).ReplaceAll(fromDisk(dir, "m.mpd"), []byte(`2016" value="0,1,2"`)),
		0o600)

	var players sync.WaitGroup
	defer players.Wait()
	for player, manifest := range map[string]string{"dashjs": "/m.mpd", "shaka": "/m.mpd", "hlsjs": "/master.m3u8"} {
		players.Go(func() {
			t.Run(player, func(t *testing.T) {
				origin := &narrowSite{Handler: site(dir)}
				r := edgetest.Start(t, origin, func(c *edge.Config) { c.Policy = "a3c" })
				r.Warm(append(paths(dir, 0), paths(dir, 1)...)...)
				origin.kbps.Store(700)
				r.Warm(manifest, "/v2.m3u8", paths(dir, 2)[seconds/2-1])
				go func() {
					for t.Context().Err() == nil && origin.kbps.Load() > 0 {
						time.Sleep(200 * time.Millisecond)
						if watched(r) >= congestedSegments {
							origin.kbps.Store(0)
						}
					}
				}()
				result := play(t, r.URL, playback{Player: player, URL: manifest, Rate: 1, ForSec: 60, Encrypted: true})
				records := r.Decisions(congestedSegments+1, decisions.Filter{})[1:] // the first is the test's own
				slices.SortFunc(records, func(a, b decisions.Record) int { return a.Time.Compare(b.Time) })
				story := steeringStory(records)
				held := func(d decisions.Record) bool {
					return d.RequestedKbps == cachedKbps && d.Steering != nil && d.Steering.HeldSec > 0
				}
				if !hasSettled(records[:congestedSegments], cachedKbps) || !slices.ContainsFunc(records, held) ||
					result.StallSec > 0 {
					t.Errorf("it did not settle, or stalled for %.2f s: %s", result.StallSec, story)
				}
				if records[len(records)-1].RequestedKbps <= cachedKbps {
					t.Error("it did not climb again:", story)
				}
			})
		})
	}
}

// hasSettled reports whether a player has kept to the cached rung after its first segments. One that gives up its
// first request falls to the lowest rung, which is cached too. It climbs in its own time, and may then overshoot once.
func hasSettled(records []decisions.Record, cachedKbps float64) bool {
	above, allowed := 0, 0
	for _, d := range records {
		switch {
		case d.PositionSec < 5*d.DurationSec:
		case d.RequestedKbps < cachedKbps:
			allowed = 1
		case d.RequestedKbps > cachedKbps:
			above++
		}
	}
	return above <= allowed
}

func steeringStory(records []decisions.Record) (story string) {
	for _, d := range records {
		story += fmt.Sprintf("%s %.0f at %.0f s with %.0f s of buffer",
			d.Viewer[12:], d.RequestedKbps, d.PositionSec, d.BufferSec)
		if d.Steering != nil {
			story += fmt.Sprintf(" →%.0f in %.1f s", d.Steering.TargetKbps, d.Steering.HeldSec)
		}
		story += ", "
	}
	return story
}

// watched counts the segments that have been logged after the test's own.
func watched(r *edgetest.Rig) int { return len(r.Decisions(1, decisions.Filter{})) - 1 }
