package edge_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func TestAdminAccess(t *testing.T) {
	t.Parallel()
	open := startTitles(t)
	equal(t, "a rebound name", open.Get(open.AdminURL+"/api/v1/status", "Host", "evil.test").Status, 403)
	equal(t, "a post from another site",
		open.Do("POST", open.AdminURL+"/api/v1/reload", "Sec-Fetch-Site", "cross-site").Status, 403)
	equal(t, "admin routes on the viewers' port", open.Get("/metrics").Status, 404)

	r := startTitles(t, func(c *config) { c.AdminToken = "secret" })
	for _, route := range []string{
		"/", "/metrics", "/api/v1/decisions", "/api/v1/titles", "/api/v1/timeline", "/api/v1/summary",
	} {
		equal(t, route, r.Get(r.AdminURL+route, "Authorization", "Bearer wrong").Status, 401)
		equal(t, route, r.Get(r.AdminURL+route, "Authorization", "Bearer secret", "Host", "edge.test").Status, 200)
	}
	equal(t, "health", r.Get(r.AdminURL+"/healthz").Status, 200)
}

func TestMetricsPagingAndAccessLog(t *testing.T) {
	t.Parallel()
	var accessLog bytes.Buffer
	r := startTitles(t, edgetest.Closest, func(c *config) { c.AccessLog = &accessLog })
	for number := range 5 {
		r.Get(segment(number, 0) + "?token=secret")
		r.Decision(r.Get(segment(number, 1) + "?token=secret")) // the log has them as they ended
	}
	r.Decisions(10, anyDecision)
	metrics := string(r.Get(r.AdminURL + "/metrics").Body)
	contains(t, "metrics", metrics, `nearhit_video_segments_total{action="virtual"} 5`)
	contains(t, "metrics", metrics, `nearhit_responses_total{class="2xx"} 11`)

	positions := ""
	for query := "action=virtual&limit=2"; query != ""; {
		var page struct {
			Decisions []decisions.Record
			Next      string
		}
		if err := json.Unmarshal(r.Get(r.AdminURL+"/api/v1/decisions?"+query).Body, &page); err != nil {
			t.Fatal(err)
		}
		for _, d := range page.Decisions {
			positions += fmt.Sprint(d.PositionSec)
		}
		query = page.Next
	}
	equal(t, "pages", positions, "86420")
	contains(t, "a bad filter", string(r.Get(r.AdminURL+"/api/v1/decisions?since=soon").Body), "such as 15m")
	r.Stop()
	equal(t, "access log lines", bytes.Count(accessLog.Bytes(), []byte("\n")), 11)
	equal(t, "tokens in it", bytes.Contains(accessLog.Bytes(), []byte("secret")), false)
}

func TestBadModelLeavesTheOldOneRunning(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "model.json")
	save := func(seed uint64) string {
		state, option := agent.Features()
		model := a3c.New(state, option, seed)
		if err := model.Save(path); err != nil {
			t.Fatal(err)
		}
		return model.ID()
	}
	first := save(1)
	r := startTitles(t, allTried, func(c *config) { c.Policy, c.ModelPath, c.Floor = "a3c", path, false })
	_ = os.WriteFile(path, []byte(`{"kind":`), 0o600)
	equal(t, "a bad model", r.Do("POST", r.AdminURL+"/api/v1/reload").Status, 422)
	equal(t, "model", r.Status().Model, first)
	second := save(2)
	equal(t, "a good model", r.Do("POST", r.AdminURL+"/api/v1/reload").Status, 200)
	r.Warm(segment(1, 0))
	equal(t, "model in the log", r.Decision(r.Get(segment(1, 1))).Model, second)
}
