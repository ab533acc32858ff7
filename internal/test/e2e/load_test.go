package e2e

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/lab/logged"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/lab/training"
	"github.com/nearhit/nearhit/internal/serve/admin"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

// scaled returns the first figure, or the second in `make soak`.
func scaled(quick, full int) int {
	if os.Getenv("SOAK") != "" {
		return full
	}
	return quick
}

// A crowd is viewers who check every byte they get.
type crowd struct {
	catalogue *synth.Catalogue
	pause     time.Duration
	// onReply, if set, is told the request id of each whole response.
	onReply        func(requestID string)
	whole, failed  atomic.Int64
	firstFailure   atomic.Pointer[error]
	firstWrongByte atomic.Pointer[error]
}

// intact allows for the parameter sets, which lie before the label.
func (c *crowd) intact(asked synth.Label, body []byte) bool {
	served, ok := synth.ReadLabel(body)
	if !ok || served.Title != asked.Title || served.Segment != asked.Segment ||
		served.Rung >= len(c.catalogue.LadderKbps) {
		return false
	}
	_, got, _ := bytes.Cut(body, []byte("synth:"))
	_, want, _ := bytes.Cut(c.catalogue.Segment(served), []byte("synth:"))
	return bytes.Equal(got, want)
}

// watch runs so many viewers, each on its own connection, until ctx ends.
func (c *crowd) watch(ctx context.Context, base string, viewers int, seed uint64) {
	var all sync.WaitGroup
	defer all.Wait()
	for viewer := range viewers {
		all.Go(func() {
			rng := rand.New(rand.NewPCG(seed, uint64(viewer)))
			transport := &http.Transport{TLSClientConfig: edgetest.Trust(), ForceAttemptHTTP2: true}
			defer transport.CloseIdleConnections()
			fetch := func(path string) (body []byte, id string, err error) {
				request, _ := http.NewRequestWithContext(ctx, http.MethodGet, base+path, nil)
				request.Header.Set("User-Agent", fmt.Sprint("viewer ", viewer))
				response, err := transport.RoundTrip(request)
				if err != nil {
					return nil, "", err
				}
				defer response.Body.Close()
				body, err = io.ReadAll(response.Body)
				if response.StatusCode != http.StatusOK {
					err = fmt.Errorf("%s: %s", path, response.Status)
				}
				return body, response.Header.Get("X-Request-Id"), err
			}
			l := synth.Label{Title: rng.IntN(len(c.catalogue.Segments)), Segment: rng.IntN(c.catalogue.Segments[0])}
			time.Sleep(time.Duration(rng.Float64() * float64(c.pause)))
			_, _, _ = fetch(synth.ManifestPath(l.Title))
			for ; ctx.Err() == nil; time.Sleep(c.pause) {
				l.Segment, l.Rung = (l.Segment+1)%c.catalogue.Segments[l.Title], rng.IntN(len(c.catalogue.LadderKbps))
				switch body, id, err := fetch(l.Path()); {
				case err != nil && ctx.Err() == nil:
					c.failed.Add(1)
					c.firstFailure.CompareAndSwap(nil, &err)
				case err != nil:
				case !c.intact(l, body):
					err = fmt.Errorf("wrong bytes for %+v", l)
					c.firstWrongByte.CompareAndSwap(nil, &err)
				default:
					c.whole.Add(1)
					if c.onReply != nil {
						c.onReply(id)
					}
				}
			}
		})
	}
}

// during runs the viewers for as long as work takes.
func (c *crowd) during(t *testing.T, base string, viewers int, work func()) {
	t.Helper()
	ctx, stop := context.WithCancel(t.Context())
	var watching sync.WaitGroup
	watching.Go(func() { c.watch(ctx, base, viewers, uint64(c.whole.Load())) })
	defer watching.Wait()
	defer stop()
	work()
}

// more waits for so many further responses.
func (c *crowd) more(t *testing.T, responses int) {
	t.Helper()
	target := c.whole.Load() + int64(responses)
	for seen := c.whole.Load(); seen < target; seen = c.whole.Load() {
		edgetest.Eventually(t, "another response", func() bool { return c.whole.Load() > seen })
	}
}

func (c *crowd) check(t *testing.T, mayFail bool) {
	t.Helper()
	if err := c.firstWrongByte.Load(); err != nil {
		t.Error(*err)
	}
	if err := c.firstFailure.Load(); err != nil && !mayFail {
		t.Errorf("%d requests failed, the first with %v", c.failed.Load(), *err)
	}
}

func TestKillUnderLoad(t *testing.T) {
	c := &crowd{catalogue: smallTitles(), pause: 5 * time.Millisecond}
	data := t.TempDir()
	rng := rand.New(rand.NewPCG(1, 1))
	origin := edgetest.NewOrigin(t, c.catalogue)
	var worstLoss time.Duration
	for range scaled(3, 50) {
		var mu sync.Mutex
		answered := map[string]time.Time{}
		c.onReply = func(id string) {
			mu.Lock()
			defer mu.Unlock()
			answered[id] = time.Now()
		}
		p := serve(t, "--tried-agent", "^", "--origin", origin.URL, "--data", data, "--cache-size", "4MB")
		startedAt := time.Now()
		killedAt := time.Time{}
		c.during(t, p.url, 8, func() {
			c.more(t, 50)
			time.Sleep(time.Duration(rng.IntN(2500)) * time.Millisecond)
			_, killedAt = p.Process.Kill(), time.Now()
			_ = p.Wait()
		})
		log, err := decisions.OpenReadOnly(data)
		if err != nil {
			t.Fatal(err)
		}
		err = log.Scan(t.Context(), decisions.Filter{Since: startedAt}, decisions.OldestFirst,
			func(r *decisions.Record) bool {
				delete(answered, r.RequestID)
				return true
			})
		_ = log.Close()
		if err != nil {
			t.Fatal(err)
		}
		for _, at := range answered {
			worstLoss = max(worstLoss, killedAt.Sub(at))
		}
	}
	c.check(t, true)
	t.Logf("%d whole responses; the oldest decision lost was answered %s before the kill", c.whole.Load(), worstLoss)
	// Beside other tests, how soon a flush gets its turn is chance.
	if scaled(0, 1) == 1 && worstLoss > decisions.MaxLoss {
		t.Errorf("the log lost more than %s", decisions.MaxLoss)
	}
}

func TestServeExportRetrainAndSwapUnderLoad(t *testing.T) {
	t.Parallel()
	c, dir := &crowd{catalogue: smallTitles(), pause: 20 * time.Millisecond}, t.TempDir()
	c.catalogue.Segments = []int{1500, 1500}
	in := func(line string) *exec.Cmd {
		words := strings.Fields(strings.ReplaceAll(line, "@", dir+"/"))
		return command(t, words[0], words[1:]...)
	}
	if err := os.CopyFS(dir+"/models", os.DirFS("../../decide/models/default")); err != nil {
		t.Fatal(err)
	}
	p := serve(t, "--tried-agent", "^", "--origin", edgetest.NewOrigin(t, c.catalogue).URL, "--data", dir+"/data",
		"--cache-size", "60MB",
		"--model", dir+"/models/policy.json", "--regressors", dir+"/models")
	c.during(t, p.url, 60, func() {
		// How often a hit follows a miss depends on the machine's pace, so the log itself says when there are enough.
		edgetest.Eventually(t, "enough hits beside misses", func() bool {
			c.more(t, 2000)
			playbacks, err := logged.Read(t.Context(), admin.Client{Address: p.admin}, func() {})
			return err == nil && training.CheckPairs(training.LoggedPairs(playbacks)) == nil
		})
		contains(t, output(t, in("nearhit-train throughput --data @data --out @models --rows @rows")), "hit_given_miss")
		contains(t, output(t, in("nearhit traces export --data @data --out @mine --backhaul-mbps 3 --cache-size 60MB")),
			"2 titles")
	})
	trained := output(t, in(
		"nearhit-train policy --traces @mine/traces --scenario @mine/scenario.json --regressors @models --out "+
			"@models/policy.json "+
			"--steps 5000 --checkpoints 1 --workers 1"))
	id := regexp.MustCompile(`model (\w+),`).FindStringSubmatch(trained)[1]
	c.during(t, p.url, 60, func() {
		c.more(t, 200)
		_ = p.Process.Signal(syscall.SIGHUP)
		edgetest.Eventually(t, "the new model's id in the log", func() bool {
			return strings.Contains(output(t, in("nearhit decisions --data @data --decided --limit 1 --format json")),
				id)
		})
	})
	c.check(t, false)
}

func diskBytes(dir string) (total int64) {
	_ = filepath.WalkDir(dir, func(_ string, d fs.DirEntry, err error) error {
		if err == nil && !d.IsDir() {
			if info, err := d.Info(); err == nil {
				total += info.Size()
			}
		}
		return nil
	})
	return total
}

func TestManyViewersOnASmallCache(t *testing.T) {
	viewers := scaled(200, 5000)
	c := &crowd{pause: time.Duration(viewers) * 400 * time.Microsecond, catalogue: smallTitles()}
	c.catalogue.Segments = []int{400, 400, 400, 400, 400, 400, 400, 400, 400, 400}
	const limitBytes = 28e6 // a tenth of the catalogue
	data := t.TempDir()
	p := serve(t, "--tried-agent", "^", "--origin", edgetest.NewOrigin(t, c.catalogue).URL, "--data", data,
		"--cache-size", fmt.Sprint(int(limitBytes)), "--memory-size", "8MB")
	c.during(t, p.url, viewers, func() {
		for round := range scaled(2, 12) {
			c.more(t, 5*viewers)
			// The walk takes time, in which files come and go; stopping the edge makes it a snapshot.
			_ = p.Process.Signal(syscall.SIGSTOP)
			usedBytes := diskBytes(data + "/objects")
			_ = p.Process.Signal(syscall.SIGCONT)
			status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Process.Pid))
			t.Logf("round %d: %d responses, %d bytes on disk, memory %s",
				round, c.whole.Load(), usedBytes, regexp.MustCompile(`RssAnon:.*`).Find(status))
			if usedBytes > limitBytes {
				t.Errorf("%d bytes on disk", usedBytes)
			}
		}
	})
	c.check(t, false)
}
