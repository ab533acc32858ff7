package demo

import (
	"embed"
	"encoding/json"
	"io/fs"
	"net/http"
	"strconv"
	"time"

	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/lab/testbed"
)

//go:embed web
var web embed.FS

// A state is what the page is told, several times a second.
type state struct {
	Sides        map[string]side `json:"sides"`
	Viewers      int             `json:"viewers"`
	BackhaulMbps float64         `json:"backhaul_mbps"`
	LeftSec      float64         `json:"left_s"`
	PlayedSec    float64         `json:"played_s"` // since the page was first opened
	Verdict      string          `json:"verdict"`
	Dashboard    string          `json:"dashboard"`
}

type side struct {
	Manifest   string  `json:"manifest"`
	CrowdKbps  float64 `json:"crowd_kbps"`
	StalledSec float64 `json:"crowd_stalled_s"`
}

func describe(rig *testbed.Rig) side {
	m := rig.SoFar()
	return side{rig.URL + synth.ManifestPath(0), m.BitrateKbps, StalledSec(m)}
}

// Page returns the page with the two players, which links to the dashboard.
func (d *Demo) Page(dashboardURL string, again func()) http.Handler {
	mux := http.NewServeMux()
	files, _ := fs.Sub(web, "web") // it is embedded
	mux.Handle("GET /", http.FileServerFS(files))
	mux.HandleFunc("GET /state", func(w http.ResponseWriter, _ *http.Request) {
		s := state{
			Sides:     map[string]side{"nearhit": describe(d.Nearhit), "plain": describe(d.Plain)},
			Viewers:   d.World.Viewers,
			Dashboard: dashboardURL,
		}
		d.mu.Lock()
		if !d.watched && d.verdict == "" {
			d.watched, d.endsAt = true, time.Now().Add(d.duration)
		}
		s.BackhaulMbps = d.backhaulMbps
		s.LeftSec = max(0, time.Until(d.endsAt).Seconds())
		s.Verdict = d.verdict
		s.PlayedSec = d.duration.Seconds() - s.LeftSec
		d.mu.Unlock()
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "no-store")
		_ = json.NewEncoder(w).Encode(s) // the page has been closed
	})
	mux.HandleFunc("POST /again", func(http.ResponseWriter, *http.Request) { again() })
	mux.HandleFunc("POST /backhaul", d.setBackhaul)
	mux.HandleFunc("POST /players", d.notePlayers)
	return http.NewCrossOriginProtection().Handler(mux)
}

func (d *Demo) setBackhaul(w http.ResponseWriter, r *http.Request) {
	mbps, err := strconv.ParseFloat(r.FormValue("mbps"), 64)
	if err != nil || !(mbps >= 0.5 && mbps <= 1000) {
		http.Error(w, "mbps must be a number from 0.5 to 1000", http.StatusBadRequest)
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.backhaulMbps, d.changed = mbps, d.changed || mbps != d.backhaulMbps
	d.Nearhit.SetBackhaul(mbps)
	d.Plain.SetBackhaul(mbps)
}

func (d *Demo) notePlayers(w http.ResponseWriter, r *http.Request) {
	const mostBytes = 1 << 10
	var players map[string]playerReport
	if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, mostBytes)).Decode(&players); err != nil {
		http.Error(w, "the report of the players cannot be read: "+err.Error(), http.StatusBadRequest)
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.players = players
}
