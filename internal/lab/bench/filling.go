package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/decide/background"
	"github.com/nearhit/nearhit/internal/decide/filling"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/eval"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/shaper"
	"github.com/nearhit/nearhit/internal/lab/sim"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/lab/testbed"
	"github.com/nearhit/nearhit/traces"
)

// A shortened day has two minutes of lessons, and a night of four.
const lessonSec, nightSec, fillSeeds = 120, 240, 3

// measureFilling plays two shortened days of a small school on sockets, with filling and without, and holds the gain
// against the simulator's. Beside that it measures what filling takes from a viewer and from other traffic.
func measureFilling(ctx context.Context, dir string) error {
	list := filepath.Join(dir, "titles.txt")
	if err := os.WriteFile(list, []byte(synth.ManifestPath(0)), 0o600); err != nil {
		return err
	}
	s, _ := scenario.Reference("school")
	s.Videos = 8
	s.MinVideoSec = 60
	s.MaxVideoSec = 60
	s.SegmentSec = 4
	s.TurnoverPerDay = 0
	s.LeaveShare = 0
	s.SeekShare = 0
	s.Viewers = 10
	s.ArrivalSec = 20
	s.BackhaulMbps = 4
	s.OpenHours = nil
	s.RunSec = lessonSec
	s.ScoredSec = lessonSec
	link, _ := traces.New([]traces.Sample{{Seconds: 1, Mbps: 1}}) // the scenario scales it
	links := scenario.Links{{link}}
	var played, simulated, firstSec, bulkMbps [2][fillSeeds]float64
	fmt.Printf("playing for %d s\n", 2*lessonSec+nightSec)
	group, ctx := errgroup.WithContext(ctx)
	for i, when := range []string{"off", "idle"} {
		for seed := range uint64(fillSeeds) {
			group.Go(func() (err error) {
				simulated[i][seed], err = simulateSecondDay(s, links, i == 1, seed)
				if err == nil {
					played[i][seed], err = playSecondDay(ctx, s.Draw(links, seed), when)
				}
				return err
			})
			group.Go(func() (err error) {
				firstSec[i][seed], bulkMbps[i][seed], err = measureBesideFilling(ctx, s, links, when, list, seed)
				return err
			})
		}
	}
	if err := group.Wait(); err != nil {
		return err
	}
	fmt.Printf("%-36s%-20s%s\n", "by seed", "without filling", "with")
	for i, row := range [][2][fillSeeds]float64{played, simulated, firstSec, bulkMbps} {
		fmt.Printf("%-36s%-20s%.2f\n",
			[]string{
				"second day's QoE, on sockets", "second day's QoE, simulated", "a first segment, s",
				"a bulk download, Mbit/s",
			}[i], fmt.Sprintf("%.2f", row[0]), row[1])
	}
	return nil
}

func playSecondDay(ctx context.Context, world *scenario.World, when string) (qoe float64, err error) {
	rig, err := testbed.NewRig(ctx, world, func(c *edge.Config) { c.Fill = when })
	if err != nil {
		return 0, err
	}
	defer rig.Close()
	_, err = rig.Run(ctx, rig.URL)
	if err == nil {
		err = shaper.Sleep(ctx, nightSec*time.Second)
	}
	if err != nil {
		return 0, err
	}
	second, err := rig.Run(ctx, rig.URL)
	return second.QoE, err
}

// simulateSecondDay has a whole day between the lessons, but fills for only as long as the shortened night.
func simulateSecondDay(s scenario.Scenario, links scenario.Links, fills bool, seed uint64) (qoe float64, err error) {
	const openSec, daySec = 8 * 3600, 24 * 3600
	s.OpenHours = []float64{openSec / 3600, (openSec + lessonSec - s.MaxVideoSec/2) / 3600}
	s.RunSec = daySec + openSec + lessonSec // a title that has begun is watched to its end
	learned, err := models.Policy("")
	regressors, otherErr := eval.LoadRegressors("")
	if err = cmp.Or(err, otherErr); err != nil {
		return 0, err
	}
	night := filling.Rules{
		On:      fills,
		FromSec: openSec + 2*lessonSec,
		ToSec:   openSec + 2*lessonSec + nightSec - background.QuietSec,
	}
	return sim.New(s.Draw(links, seed), sim.Edge{Policy: learned, Regressors: regressors, Fill: night}, seed).Run().
		QoE, nil
}

// measureBesideFilling returns the median time of an uncached segment, and the rate of a download that shares the link
// but not the edge.
func measureBesideFilling(
	ctx context.Context, s scenario.Scenario, links scenario.Links, when, list string, seed uint64,
) (firstSec, bulkMbps float64, err error) {
	s.MinVideoSec = 3600
	s.MaxVideoSec = 3600
	s.SizeSigma = 0
	s.RunSec = 3600
	s.ScoredSec = 3600 // so that filling never ends
	rig, err := testbed.NewRig(ctx, s.Draw(links, seed), func(c *edge.Config) {
		c.Fill = when
		if when != "off" {
			c.FillFrom = list
		}
	})
	if err != nil {
		return 0, 0, err
	}
	defer rig.Close()
	var took []float64
	for segment := range 7 {
		_ = shaper.Sleep(ctx, (3*background.QuietSec+time.Duration(segment))*time.Second) // filling has begun again
		_, sec, err := download(ctx, rig.URL+synth.Label{Title: 1, Segment: 100 * segment, Rung: 4}.Path())
		if err != nil {
			return 0, 0, err
		}
		took = append(took, sec)
	}
	slices.Sort(took)
	_ = shaper.Sleep(ctx, 3*background.QuietSec*time.Second)
	var bulkMbit, bulkSec float64
	for segment := 0; bulkSec < lessonSec && err == nil; segment++ {
		var sizeBytes int64
		var sec float64
		sizeBytes, sec, err = download(ctx,
			rig.OriginURL+synth.Label{Title: 2, Segment: segment, Rung: len(s.LadderKbps) - 1}.Path())
		bulkMbit, bulkSec = bulkMbit+float64(sizeBytes)*8/1e6, bulkSec+sec
	}
	if carriedMbps := rig.SoFar().BackhaulMbps; when != "off" && carriedMbps < 0.7*s.BackhaulMbps {
		err = cmp.Or(err, fmt.Errorf("the link carried only %.1f Mbit/s, so filling was not under way", carriedMbps))
	}
	return took[len(took)/2], bulkMbit / bulkSec, err
}

func download(ctx context.Context, url string) (sizeBytes int64, sec float64, err error) {
	request, _ := http.NewRequestWithContext(ctx, http.MethodGet, url, nil) // the URL is our own
	startedAt := time.Now()
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, 0, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return 0, 0, fmt.Errorf("%s: %s", url, response.Status)
	}
	sizeBytes, err = io.Copy(io.Discard, response.Body)
	return sizeBytes, time.Since(startedAt).Seconds(), err
}
