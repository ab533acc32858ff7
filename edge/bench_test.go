package edge_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"runtime/metrics"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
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
		r := decisions.Record{
			Time:   first.Add(time.Duration(n) * 10 * time.Millisecond),
			Viewer: fmt.Sprint(n/100_000*400 + n%400),
			Action: agent.Hit,
		}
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

// BenchmarkParallelHits serves hits of many viewers and titles on all cores, with the default policy, a split and both
// logs. It reports how long goroutines waited for locks. Add -mutexprofile to see for which, and -cpu 1,2,4 to see it
// scale.
func BenchmarkParallelHits(b *testing.B) {
	const titleCount, segments = 8, 30
	catalogue := &synth.Catalogue{
		LadderKbps: []float64{8, 16, 32},
		SegmentSec: 2,
		Segments:   slices.Repeat([]int{segments}, titleCount),
	}
	r := edgetest.Start(b, catalogue, allTried, func(c *config) { c.Policy, c.AccessLog = "a3c", io.Discard })
	for title := range titleCount {
		r.Warm(synth.ManifestPath(title))
		for n := range 3 * segments {
			r.Warm(synth.Label{Title: title, Segment: n / 3, Rung: n % 3}.Path())
		}
	}
	waited := []metrics.Sample{{Name: "/sync/mutex/wait/total:seconds"}}
	metrics.Read(waited)
	beforeSec := waited[0].Value.Float64()
	var viewers atomic.Int32
	b.SetParallelism(4)
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		conn, err := net.Dial("tcp", strings.TrimPrefix(r.URL, "http://"))
		if err != nil {
			b.Error(err)
			return
		}
		defer conn.Close()
		viewer, responses := int(viewers.Add(1)), bufio.NewReader(conn)
		for n := 0; pb.Next(); n++ { // a viewer that changes rungs has the policy asked on hits too
			_, _ = fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: a\r\nUser-Agent: %d\r\n\r\n",
				synth.Label{Title: viewer % titleCount, Segment: n % segments, Rung: n / 7 % 3}.Path(), viewer)
			response, err := http.ReadResponse(responses, nil)
			if err != nil || response.Body.Close() != nil ||
				!strings.HasPrefix(response.Header.Get("Cache-Status"), "nearhit;hit") {
				b.Error(response, err)
				return
			}
		}
	})
	metrics.Read(waited)
	b.ReportMetric(1e9*(waited[0].Value.Float64()-beforeSec)/float64(b.N), "lock-wait-ns/op")
}

// BenchmarkLiveReload reports the processor time that the edge and its viewer take for one reload of a day's window.
func BenchmarkLiveReload(b *testing.B) {
	for name, prefix := range map[string]string{"relative": "", "from-root": "/live/"} {
		b.Run(name, func(b *testing.B) {
			const window = 86_400
			var segments []byte
			starts := []int{0}
			for n := range 2 * window {
				segments = fmt.Appendf(segments, "#EXTINF:1.000,\n%ssegment-%d.ts\n", prefix, n)
				starts = append(starts, len(segments))
			}
			var reloads atomic.Int64
			r := edgetest.Start(b, http.HandlerFunc(func(w http.ResponseWriter, q *http.Request) {
				if q.URL.Path == "/live/master.m3u8" {
					fmt.Fprint(w, "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1000000\nv.m3u8\n")
					return
				}
				first := reloads.Add(1)
				head := fmt.Sprintf("#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-MEDIA-SEQUENCE:%d\n", first)
				rest := segments[starts[first]:starts[first+window]]
				w.Header().Set("Content-Length", fmt.Sprint(len(head)+len(rest)))
				fmt.Fprint(w, head)
				_, _ = w.Write(rest)
			}))
			r.Get("/live/master.m3u8")
			reload := func() { r.Get("/live/v.m3u8", "Cache-Control", "no-cache", "Accept-Encoding", "gzip") }
			reload()
			before := processorTime()
			for b.Loop() {
				reload()
			}
			b.ReportMetric(1e3*(processorTime()-before).Seconds()/float64(b.N), "cpu-ms/op")
		})
	}
}

func processorTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkDashboard times each of the dashboard's requests at an edge where 20,000 titles have been watched.
func BenchmarkDashboard(b *testing.B) {
	const titleCount = 20_000
	catalogue := titles()
	catalogue.Segments = slices.Repeat([]int{900}, titleCount)
	catalogue.SizeBytes = func(int, int, int) int64 { return 1000 }
	r := edgetest.Start(b, catalogue, thinBackhaul)
	for title := range titleCount {
		agent := fmt.Sprint("TV ", title%50)
		r.Get(synth.ManifestPath(title), "User-Agent", agent)
		r.Get(synth.Label{Title: title}.Path(), "User-Agent", agent)
	}
	time.Sleep(10 * time.Second) // for a plan that knows them all
	for _, route := range strings.Fields(
		"status problems plan fill titles timeline decisions preloaded summary?by=rendition&limit=5000") {
		b.Run(route, func(b *testing.B) {
			var slowest time.Duration
			for b.Loop() {
				startedAt := time.Now()
				if got := r.Get(r.AdminURL + "/api/v1/" + route); got.Status != http.StatusOK {
					b.Fatalf("status %d", got.Status)
				}
				slowest = max(slowest, time.Since(startedAt))
			}
			b.ReportMetric(1e3*slowest.Seconds(), "slowest-ms")
		})
	}
}
