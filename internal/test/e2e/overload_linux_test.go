package e2e

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/lab/synth"
)

// The origin takes four seconds for what is not cached, so the memory allows only so many misses a second.
// Newcomers come at four times that rate, and one in twenty opens a day-long playlist.
func TestOverloadShedsNewcomersAndKeepsToItsMemory(t *testing.T) {
	const originWait, limitShare, fetchMB = 4 * time.Second, 0.75, 0.15
	boxMB, lasts := scaled(160, 512), time.Duration(scaled(8, 300))*time.Second
	servedPerSec := 0.4 * limitShare * float64(boxMB) / fetchMB / originWait.Seconds()

	watchers := &crowd{catalogue: smallTitles(), pause: 50 * time.Millisecond}
	playlist := "#EXTM3U\n" + strings.Repeat("#EXTINF:1.000,\nsegment-12345.ts\n", 86_400) + "#EXT-X-ENDLIST\n"
	segment := watchers.catalogue.Segment(synth.Label{Rung: 2})
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasPrefix(r.URL.Path, "/new/") {
			watchers.catalogue.ServeHTTP(w, r)
			return
		}
		time.Sleep(originWait)
		if strings.HasSuffix(r.URL.Path, ".m3u8") {
			_, _ = io.WriteString(w, playlist)
		} else {
			_, _ = w.Write(segment)
		}
	}))
	defer origin.Close()
	t.Setenv("GOMEMLIMIT", fmt.Sprintf("%.0f", 1e6*limitShare*float64(boxMB)))
	p := serve(t, "--origin", origin.URL, "--data", t.TempDir(), "--cache-size", "300MB")

	var served, refused, failed atomic.Int64
	client := &http.Client{Timeout: time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: 2000}}
	arrive := func(n int) (status int) {
		extension := map[bool]string{true: "m3u8", false: "m4s"}[n%20 == 1]
		request, _ := http.NewRequestWithContext(context.Background(), http.MethodGet,
			fmt.Sprintf("%s/new/%d.%s", p.url, n, extension), nil)
		request.Header.Set("User-Agent", fmt.Sprint("newcomer ", n))
		response, err := client.Do(request)
		if err != nil {
			return 0
		}
		defer response.Body.Close()
		if _, err := io.Copy(io.Discard, response.Body); err != nil {
			return 0
		}
		return response.StatusCode
	}
	watchers.during(t, p.url, 8, func() {
		watchers.more(t, 100)
		var newcomers sync.WaitGroup
		startedAt := time.Now()
		for n := 0; time.Since(startedAt) < lasts; n++ {
			time.Sleep(time.Until(startedAt.Add(time.Duration(float64(n) / (4 * servedPerSec) * float64(time.Second)))))
			newcomers.Go(func() {
				cmp.Or(
					map[int]*atomic.Int64{http.StatusOK: &served, http.StatusServiceUnavailable: &refused}[arrive(n)],
					&failed).Add(1)
			})
		}
		stoppedAt := time.Now()
		newcomers.Wait()
		t.Logf("the last answer came %.1f s after the load had stopped", time.Since(stoppedAt).Seconds())
	})
	watchers.check(t, false)
	if status := arrive(-1); status != http.StatusOK {
		t.Errorf("afterwards, a newcomer got status %d", status)
	}

	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Process.Pid))
	_, line, _ := strings.Cut(string(status), "VmHWM:")
	var peakKB int
	_, _ = fmt.Sscan(line, &peakKB)
	t.Logf("%d served, %d refused, %d failed; %d segments to those who were watching; at most %d MB",
		served.Load(), refused.Load(), failed.Load(), watchers.whole.Load(), peakKB/1000)
	const programMB = 40 // mapped from its file, which matters only in the small box
	if served.Load() == 0 || refused.Load() == 0 || failed.Load() > 0 || peakKB/1000 > boxMB+scaled(programMB, 0) {
		t.Error("it should have served some, refused the rest, and kept to its memory")
	}
}
