package e2e

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func TestTenUpgradesUnderLoadRefuseNobodyAndCutNothing(t *testing.T) {
	titles, dir := smallTitles(), t.TempDir()
	origin := edgetest.NewOrigin(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !r.URL.Query().Has("slow") {
			titles.ServeHTTP(w, r)
			return
		}
		body := map[bool][]byte{
			true:  titles.Manifest(0),
			false: titles.Segment(synth.Label{}),
		}[strings.HasSuffix(r.URL.Path, ".mpd")]
		w.Header().Set("Cache-Control", "max-age=600")
		_, _ = w.Write(body[:100])
		_ = http.NewResponseController(w).Flush()
		time.Sleep(2500 * time.Millisecond) // past the wait for responses to finish
		_, _ = w.Write(body[100:])
	}))
	settings := func(data, size string) {
		write(t, dir+"/edge.toml", fmt.Appendf(nil, "origin = [%q]\ndata = %q\ncache-size = %q", origin.URL, dir+data,
			size))
	}
	settings("/data", "1GB")
	log, _ := os.Create(dir + "/log")
	defer log.Close()
	cmd := command(t, "nearhit", "serve", "--config", dir+"/edge.toml", "--no-substitute", "--listen", "127.0.0.1:0",
		"--admin", "127.0.0.1:0")
	cmd.Stderr, cmd.SysProcAttr = log, &syscall.SysProcAttr{Setpgid: true}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() { _, _ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL), cmd.Wait() }()
	await := func(count int, pattern string) (last []string) {
		edgetest.Eventually(t, pattern, func() bool {
			text, _ := os.ReadFile(log.Name())
			if all := regexp.MustCompile(pattern).FindAllStringSubmatch(string(text), -1); len(all) >= count {
				last = all[len(all)-1]
			}
			return last != nil
		})
		return last
	}
	starts := 0
	serving := func() (address string, pid int) {
		starts++
		line := await(starts, `serving listen=(\S+).* pid=(\d+)`)
		pid, _ = strconv.Atoi(line[2])
		return line[1], pid
	}
	address, pid := serving()

	var viewers sync.WaitGroup
	var done atomic.Bool
	var responses atomic.Int64
	defer viewers.Wait()
	defer done.Store(true)
	for viewer := range 8 {
		client := &http.Client{Timeout: time.Minute, Transport: &http.Transport{DisableKeepAlives: viewer%2 == 0}}
		viewers.Go(func() {
			for n := 0; !done.Load(); n++ {
				label := synth.Label{Segment: n % 8}
				path, want := label.Path(), titles.Segment(label)
				if slow := fmt.Sprintf("?slow=%d", n); viewer == 0 {
					path, want = synth.ManifestPath(0)+slow, titles.Manifest(0)
				} else if viewer < 3 {
					path, want = synth.Label{}.Path()+slow, titles.Segment(synth.Label{})
				}
				var body []byte
				response, err := client.Get("http://" + address + path)
				if err == nil {
					body, err = io.ReadAll(response.Body)
					response.Body.Close()
				}
				responses.Add(1)
				if err != nil || !bytes.Equal(body, want) {
					t.Errorf("%s: %d bytes of %d, %v", path, len(body), len(want), err)
					return
				}
				time.Sleep(2 * time.Millisecond)
			}
		})
	}
	edgetest.Eventually(t, "the cache to be warm", func() bool { return responses.Load() > 200 })

	settings("/data", "1")
	_ = syscall.Kill(pid, syscall.SIGUSR2)
	await(1, "the old one goes on")
	settings("/log/not-a-folder", "1GB") // which shows only once the old one has stopped
	_ = syscall.Kill(pid, syscall.SIGUSR2)
	if _, same := serving(); same != pid {
		t.Fatal("the old process did not start again")
	}
	settings("/data", "1GB")
	for upgrade := range 10 {
		_ = syscall.Kill(pid, syscall.SIGUSR2)
		_, pid = serving()
		await(upgrade+1, "the new process serves")
	}
	if fetches := len(origin.Requests(synth.Label{Segment: 5}.Path())); fetches != 1 {
		t.Errorf("a cached segment was fetched %d times", fetches)
	}
	t.Logf("%d responses", responses.Load())
}
