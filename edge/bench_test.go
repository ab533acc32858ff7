package edge_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

// fillLog writes 100 records a second up to now, of viewers who watch 250 segments each.
func fillLog(dir string, count int) error {
	log, err := decisions.Open(dir, decisions.Retention{MaxAge: 1000 * time.Hour, MaxBytes: 1e10}, slog.Default())
	if err != nil {
		return err
	}
	first := time.Now().Add(-time.Duration(count) * 10 * time.Millisecond)
	for n := 0; n < count && err == nil; n++ {
		r := decisions.Record{Time: first.Add(time.Duration(n) * 10 * time.Millisecond), Viewer: fmt.Sprint(n/100_000*400 + n%400), Action: agent.Hit}
		log.Append(&r, r.Time)
		if n%50_000 == 0 {
			err = log.Flush(r.Time)
		}
	}
	return errors.Join(err, log.Close())
}

// It compares a hit's latency while queries run back to back with that while none does.
func BenchmarkHitsDuringQueries(b *testing.B) {
	const rounds, hits = 9, 3000
	r := edgetest.Start(b, titles())
	r.Stop()
	if err := fillLog(r.Config.DataDir, 5_000_000); err != nil {
		b.Fatal(err)
	}
	r.Run()
	r.Get(synth.ManifestPath(0))
	timeHits := func(sec []float64) []float64 {
		for n := range hits {
			startedAt := time.Now()
			r.Get(segment(n%30, 0))
			sec = append(sec, time.Since(startedAt).Seconds())
		}
		return sec
	}
	var aloneSec, besideSec []float64
	for range rounds {
		aloneSec = timeHits(aloneSec)
		ctx, stop := context.WithCancel(b.Context())
		var querying sync.WaitGroup
		querying.Go(func() {
			for n := 0; ctx.Err() == nil; n++ {
				query := []string{"viewer=10000&limit=250", "since=400m&until=399m&limit=6000"}[n%2]
				if got := r.Do("GET", r.AdminURL+"/api/v1/decisions?"+query); len(got.Body) < 10_000 {
					b.Errorf("%s found little: %s", query, got.Body)
				}
			}
		})
		besideSec = timeHits(besideSec)
		stop()
		querying.Wait()
	}
	slices.Sort(aloneSec)
	slices.Sort(besideSec)
	for name, rank := range map[string]int{"median": rounds * hits / 2, "p99": rounds * hits * 99 / 100} {
		b.ReportMetric(besideSec[rank]/aloneSec[rank], name+"-ratio")
		b.ReportMetric(1e3*besideSec[rank], name+"-ms")
	}
	b.ReportMetric(0, "ns/op") // that of the whole says nothing
}
