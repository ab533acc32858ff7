package learnsite

import (
	"errors"
	"math"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/traces"
)

// classroom has ten phones on three titles, for three minutes a day.
func classroom(backhaulMbps float64) *MadeUpSite {
	s, _ := scenario.Reference("campus")
	s.Viewers, s.Videos, s.BackhaulMbps, s.UntriedShare = 10, 3, backhaulMbps, 1
	s.Players, s.RunSec, s.ScoredSec, s.ArrivalSec = []string{"hls.js", "dash.js", "shaka"}, 180, 180, 30
	link, _ := traces.New([]traces.Sample{{Seconds: 1000, Mbps: 25 / s.RateScale}})
	return &MadeUpSite{Scenario: s, links: scenario.Links{{link}}, seed: 1}
}

func historyOf(t *testing.T, site *MadeUpSite, days int) (*History, error) {
	t.Helper()
	dir := t.TempDir()
	if err := site.Log(dir, days); err != nil {
		t.Fatal(err)
	}
	log, err := decisions.OpenReadOnly(dir)
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	return Read(t.Context(), log)
}

func TestAReplayOfTheLogScoresAsItsDaysDid(t *testing.T) {
	t.Parallel()
	const days = 6
	site := classroom(5)
	h, err := historyOf(t, site, days)
	if err != nil {
		t.Fatal(err)
	}
	for i, d := range h.days {
		if !d.isCold || d.isKeptBack != (i%3 == 2) || len(d.viewings) < 7 || len(h.days) != days {
			t.Errorf("day %d of %d: %+v", i, len(h.days), d)
		}
	}
	builtin, _ := models.Network(models.Builtin)
	edge, _ := edgeWith(builtin)
	replay := h.newReplay(quantile(0.5, h.capacitiesMbps))
	replay.runs = replay.runs[:2*days]
	replayed, replayErr := replay.score(t.Context(), edge, false)
	played, playErr := site.Play(t.Context(), builtin, 0, days)
	if err := errors.Join(replayErr, playErr); err != nil || math.Abs(replayed.QoE-played.QoE) > 0.2 {
		t.Errorf("the days had %+v, and their replay %+v: %v", played, replayed, err)
	}
}

func TestALogThatTeachesNothingSaysWhy(t *testing.T) {
	t.Parallel()
	if _, err := historyOf(t, classroom(5), 0); !errors.Is(err, ErrTooLittle) {
		t.Errorf("an empty log: %v", err)
	}
	h, err := historyOf(t, classroom(0), 3)
	if err == nil {
		_, err = h.Learn(t.Context(), Settings{})
	}
	if !errors.Is(err, ErrNeverFull) {
		t.Errorf("an unlimited backhaul: %v", err)
	}
}

func TestDaysAreCutAtNightsOrElseAtTheLongestSilences(t *testing.T) {
	t.Parallel()
	const hour = 3600
	for name, c := range map[string]struct {
		silencesSec []float64
		days        int
	}{
		"a week with lunch breaks": {[]float64{hour, 16 * hour, hour, 16 * hour, hour, 64 * hour, hour}, 4},
		"three runs in one hour":   {[]float64{1, 40, 1, 300, 1}, 3},
		"a site that never rests":  {make([]float64, 58), 6},
	} {
		records := make([]decisions.Record, 1+len(c.silencesSec))
		records[0].Time = time.Now()
		for i, sec := range c.silencesSec {
			records[i+1].Time = records[i].Time.Add(time.Duration(sec) * time.Second)
		}
		if got := len(cutIntoDays(records)); got != c.days {
			t.Errorf("%s: %d days", name, got)
		}
	}
}

func TestOnlyAClearWinnerIsWritten(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		learned, present Score
		wins, loses      bool
	}{
		{Score{QoE: 1.1}, Score{QoE: 1}, true, false},
		{Score{QoE: 1.005}, Score{QoE: 1}, false, false},
		{Score{QoE: 1.1, StallSec: 0.05}, Score{QoE: 1}, false, false},
		{Score{QoE: 1.1}, Score{QoE: 1.2}, false, false},
		{Score{QoE: 1}, Score{QoE: 0.9}, false, true},
	} {
		r := Result{Learned: c.learned, Builtin: Score{QoE: 1}, Present: c.present}
		if r.Wins() != c.wins || r.PresentLoses() != c.loses {
			t.Errorf("%+v", c)
		}
	}
}
