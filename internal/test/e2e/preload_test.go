package e2e

import (
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func TestPreloadedTitlesPlayWithoutTheirOrigin(t *testing.T) {
	for player, m := range map[string]title{"dashjs": dashByTime, "hlsjs": hlsTS, "shaka": segmentBase} {
		t.Run(player, func(t *testing.T) {
			t.Parallel()
			files := site(m.dir(t))
			r := edgetest.Start(t, http.HandlerFunc(func(w http.ResponseWriter, q *http.Request) {
				w.Header().Set("Cache-Control", "max-age=1, must-revalidate")
				files.ServeHTTP(w, q)
			}), func(c *edge.Config) { c.Policy, c.StaleIfError, c.CORSOrigins = "a3c", 0, []string{"*"} })
			contains(t,
				output(t, command(t, "nearhit", "preload", "--admin", r.AdminURL, "--pin", "--rungs", "200p",
					"/"+m.manifest)), "is pinned")
			r.Origin.Kill()
			r.Stop()
			time.Sleep(time.Second)
			r.Run()
			shown := play(t, r.URL, playback{
				Page:   edgetest.NewOrigin(t, files).URL,
				Player: player,
				URL:    r.URL + "/" + m.manifest,
				Rate:   4,
			}).Heights
			if !slices.Equal(slices.Compact(shown), heights[1:2]) {
				t.Errorf("the picture's heights were %v", shown)
			}
		})
	}
}
