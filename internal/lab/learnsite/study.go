package learnsite

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"math/rand/v2"
	"time"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/sim"
	"github.com/nearhit/nearhit/traces"
)

// This file makes up small sites, to see what learning gains on days that it has not seen.

// A MadeUpSite starts each day with an empty cache, and an audience that varies by 30%.
type MadeUpSite struct {
	scenario.Scenario
	links scenario.Links
	seed  uint64
}

// DrawSite returns the site of a seed.
func DrawSite(all []*traces.Trace, seed uint64) (*MadeUpSite, error) {
	rng := rand.New(rand.NewPCG(seed, 37))
	between := func(low, high float64) float64 { return low * math.Pow(high/low, rng.Float64()) }
	s, _ := scenario.Reference("campus")
	s.Viewers = int(between(6, 25))
	s.Videos = max(2, int(float64(s.Viewers)*between(0.3, 1.5)))
	s.BackhaulMbps, s.OriginDelaySec = float64(s.Viewers)*between(0.35, 1.2), between(0.03, 0.3)
	s.Players, s.UntriedShare = []string{"hls.js", "dash.js", "shaka"}, between(0.5, 1)
	s.RunSec, s.ArrivalSec = between(300, 1200), between(30, 200)
	s.MinVideoSec = 300
	s.MaxVideoSec = 1500
	s.ScoredSec = s.RunSec
	links, err := s.Links(all)
	return &MadeUpSite{s, links, seed}, err
}

func (m *MadeUpSite) day(number int, edge sim.Edge) *sim.Sim {
	seed := m.seed<<16 + uint64(number)
	s := m.Scenario
	s.Viewers = int(math.Round(float64(s.Viewers) * (0.7 + 0.6*rand.New(rand.NewPCG(seed, 1)).Float64())))
	return sim.New(s.Draw(m.links, seed), edge, seed)
}

// Log plays the site's first days under the built-in model, and writes their decision log into a data directory.
func (m *MadeUpSite) Log(dir string, days int) error {
	builtin, err := models.Network(models.Builtin)
	if err != nil {
		return err
	}
	edge, err := edgeWith(builtin)
	if err != nil {
		return err
	}
	log, err := decisions.Open(dir, decisions.Retention{MaxAge: math.MaxInt64, MaxBytes: 1e9}, slog.Default())
	if err != nil {
		return err
	}
	for number := 0; number < days && err == nil; number++ {
		morning := time.Now().AddDate(0, 0, number-days)
		today := m.day(number, edge)
		today.OnArrival = func(a *sim.Arrival) { log.Append(a.Record(morning), time.Now()) }
		today.Run()
		err = log.Flush(time.Now())
	}
	return errors.Join(err, log.Close())
}

// Play returns a model's mean score on some days.
func (m *MadeUpSite) Play(ctx context.Context, model *a3c.Model, firstDay, days int) (mean Score, err error) {
	edge, err := edgeWith(model)
	for number := firstDay; number < firstDay+days && err == nil; number++ {
		metrics := m.day(number, edge).Run()
		mean.QoE += metrics.QoE / float64(days)
		mean.StallSec += metrics.StallSec / float64(days)
		err = ctx.Err()
	}
	return mean, err
}

func (m *MadeUpSite) String() string {
	return fmt.Sprintf("%d viewers, %d titles, %.1f Mbit/s, %.0f s", m.Viewers, m.Videos, m.BackhaulMbps, m.RunSec)
}
