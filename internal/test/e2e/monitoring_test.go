package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/test/edgetest"
	"github.com/nearhit/nearhit/internal/test/testenv"
)

func TestPrometheusTakesTheAlertsAndAnswersGrafana(t *testing.T) {
	t.Parallel()
	const alerts = "../../../deploy/alerts.yml"
	output(t, exec.CommandContext(t.Context(), testenv.Program(t, "promtool"), "check", "rules", "--lint-fatal",
		alerts))
	var board struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	text, _ := os.ReadFile("../../../deploy/grafana.json")
	if json.Unmarshal(text, &board) != nil || len(board.Panels) == 0 {
		t.Fatal("the Grafana dashboard has no panels")
	}
	var queries []string
	for _, panel := range board.Panels {
		for _, target := range panel.Targets {
			queries = append(queries,
				strings.NewReplacer("$instance", ".*", "$__rate_interval", "1m").Replace(target.Expr))
		}
	}
	rules, _ := os.ReadFile(alerts)
	queries = append(queries, regexp.MustCompile(`nearhit_\w+`).FindAllString(string(rules), -1)...)

	titles, dir, address := smallTitles(), t.TempDir(), freeAddress(t)
	r := edgetest.Start(t, titles, edgetest.Closest, edgetest.OverHTTP2)
	write(t, filepath.Join(dir, "p.yml"), fmt.Appendf(nil,
		"scrape_configs: [{job_name: nearhit, scrape_interval: 1s, static_configs: [{targets: [%q]}]}]",
		strings.TrimPrefix(r.AdminURL, "http://")))
	startUntil(t,
		exec.CommandContext(t.Context(), testenv.Program(t, "prometheus"), "--config.file", dir+"/p.yml",
			"--storage.tsdb.path", dir, "--web.listen-address", address), "Server is ready")
	(&crowd{catalogue: titles, pause: 500 * time.Millisecond}).during(t, r.URL, 2, func() {
		for _, query := range queries {
			edgetest.Eventually(t, "an answer to "+query, func() bool {
				var answer struct {
					Data struct{ Result []json.RawMessage }
				}
				response, err := http.Get("http://" + address + "/api/v1/query?query=" + url.QueryEscape(query))
				if err != nil {
					return false
				}
				defer response.Body.Close()
				return json.NewDecoder(response.Body).Decode(&answer) == nil && len(answer.Data.Result) > 0
			})
		}
	})
}
