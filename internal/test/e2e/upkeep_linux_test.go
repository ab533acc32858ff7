package e2e

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/serve/admin"
	"github.com/nearhit/nearhit/internal/serve/preload"
	"github.com/nearhit/nearhit/internal/test/edgetest"
	"github.com/nearhit/nearhit/internal/test/testenv"
)

const preloadedTitles, preloadedSegments = 4, 12

// A publisher is an origin whose titles can be published again under the same names. Only half of them have validators.
// The last two are for filling.
type publisher struct {
	versions [preloadedTitles + 2]atomic.Int32

	mu     sync.Mutex
	bodies map[string]int // how often each version of each segment has been sent
}

func (p *publisher) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var title int
	if _, err := fmt.Sscanf(r.URL.Path, "/film%d/", &title); err != nil {
		w.WriteHeader(http.StatusBadGateway)
		return
	}
	time.Sleep(10 * time.Millisecond)
	version := p.versions[title].Load()
	w.Header().Set("Cache-Control", "max-age=86400")
	if tag := fmt.Sprintf(`"%d"`, version); title%2 == 0 && r.Header.Get("If-None-Match") == tag {
		w.WriteHeader(http.StatusNotModified)
		return
	} else if title%2 == 0 {
		w.Header().Set("Etag", tag)
	}
	if strings.HasSuffix(r.URL.Path, ".m3u8") {
		fmt.Fprint(w, "#EXTM3U\n")
		for n := range preloadedSegments {
			fmt.Fprintf(w, "#EXTINF:2,\n%d.m4s\n", n)
		}
		fmt.Fprint(w, "#EXT-X-ENDLIST\n")
		return
	}
	p.mu.Lock()
	p.bodies[fmt.Sprint(r.URL.Path, " version ", version)]++
	p.mu.Unlock()
	fmt.Fprintf(w, "\x00\x00\x00\x08styp%40000s%d", "version ", version)
}

// An unattended is an edge on a small disk, which is killed, upgraded and started again.
type unattended struct {
	t       *testing.T
	args    []string
	logPath string
	starts  int
	pid     int
	url     string
	client  admin.Client
}

func (u *unattended) start() {
	log, _ := os.OpenFile(u.logPath, os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
	defer log.Close()
	cmd := command(u.t, "nearhit", u.args...)
	cmd.Stderr = log
	if err := cmd.Start(); err != nil {
		u.t.Fatal(err)
	}
	go func() { _ = cmd.Wait() }()
	u.awaitServing()
}

func (u *unattended) awaitServing() {
	u.starts++
	edgetest.Eventually(u.t, "the edge to serve", func() bool {
		text, _ := os.ReadFile(u.logPath)
		lines := regexp.MustCompile(`serving listen=(\S+) admin=(\S+).* pid=(\d+)`).FindAllStringSubmatch(string(text),
			-1)
		if len(lines) < u.starts {
			return false
		}
		last := lines[len(lines)-1]
		u.url, u.client = "http://"+last[1], admin.Client{Address: last[2]}
		u.pid, _ = strconv.Atoi(last[3])
		return true
	})
}

func (u *unattended) kill() {
	_ = syscall.Kill(u.pid, syscall.SIGKILL)
	edgetest.Eventually(u.t, "the edge to end", func() bool {
		threads, _ := os.ReadDir(fmt.Sprintf("/proc/%d/task", u.pid))
		files, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", u.pid))
		return len(threads) <= 1 && len(files) == 0
	})
}

// versionsOf returns the different versions among a title's cached segments. A missing one counts as "none".
func (u *unattended) versionsOf(name string) (versions []string) {
	for n := range preloadedSegments {
		request, _ := http.NewRequest(http.MethodGet, u.url+strings.Replace(name, "v.m3u8", fmt.Sprint(n, ".m4s"), 1),
			nil)
		request.Header.Set("Cache-Control", "only-if-cached")
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			u.t.Fatal(err)
		}
		body, _ := io.ReadAll(response.Body)
		response.Body.Close()
		_, version, _ := strings.Cut(string(body), "version ")
		versions = append(versions, cmp.Or(version, "none"))
	}
	return slices.Compact(versions)
}

// check wants every listed title whole and of one version, or reported, and no pin that nothing lists.
func (u *unattended) check(history []string) {
	titles, err := u.client.Preloaded(u.t.Context())
	if err != nil {
		u.t.Fatal(err)
	}
	var listedBytes int64
	for _, title := range titles {
		versions := u.versionsOf(title.Name)
		if title.Missing == 0 && (len(versions) > 1 || versions[0] == "none") {
			u.t.Fatalf("after %v, %s is called whole, but has the versions %v", history, title.Name, versions)
		}
		if title.Pinned {
			listedBytes += title.SizeBytes
		}
	}
	// The pins of an order that was cut off are released a moment later.
	edgetest.Eventually(u.t, fmt.Sprint("no hidden pins after ", history), func() bool {
		return process{admin: u.client.Address}.status(u.t).PinnedBytes <= listedBytes*11/10
	})
}

func TestTitlesStayWholeOrReportedThroughKillsUpgradesAndAFullDisk(t *testing.T) {
	t.Parallel()
	if !testenv.InOwnMounts(t) {
		return
	}
	for seed := range uint64(scaled(2, 12)) {
		leaveAlone(t, seed)
	}
}

func leaveAlone(t *testing.T, seed uint64) {
	disk, dir := t.TempDir(), t.TempDir()
	if err := syscall.Mount("none", disk, "tmpfs", 0, "size=24m"); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = syscall.Unmount(disk, syscall.MNT_DETACH) }()
	origin := &publisher{bodies: map[string]int{}}
	write(t, dir+"/list", fmt.Appendf(nil, "/film%d/v.m3u8\n/film%d/v.m3u8\n", preloadedTitles, preloadedTitles+1))
	u := &unattended{t: t, logPath: dir + "/log", args: []string{
		"serve", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--origin", edgetest.NewOrigin(t, origin).URL,
		"--data", disk + "/data", "--cache-size", "10MB", "--fill", "idle", "--fill-from", dir + "/list",
	}}
	u.start()
	defer func() { u.kill() }()

	rng := rand.New(rand.NewPCG(seed, 0))
	var history []string
	for range 30 {
		title := rng.IntN(preloadedTitles)
		name := fmt.Sprintf("/film%d/v.m3u8", title)
		orders := []preload.Order{{Pin: true}, {Pin: true}, {Pin: true}, {}, {Verify: true}, {Unpin: true}}
		order := orders[rng.IntN(len(orders))]
		order.URL = name
		var working sync.WaitGroup
		client := u.client
		working.Go(func() { _, _ = client.Preload(context.Background(), order, func(preload.Progress) {}) })

		time.Sleep(time.Duration(rng.IntN(90)) * time.Millisecond)
		event := []string{
			"publish", "publish", "purge", "kill", "upgrade", "fill the disk", "free the disk", "free the disk",
		}[rng.IntN(8)]
		history = append(history, fmt.Sprintf("%+v, %s;", order, event))
		switch event {
		case "publish":
			origin.versions[title].Add(1)
		case "purge":
			purge := command(t, "nearhit", "purge", "prefix", fmt.Sprintf("/film%d/", rng.IntN(len(origin.versions))))
			purge.Env = append(purge.Env, "NEARHIT_ADMIN="+client.Address)
			output(t, purge)
		case "kill":
			u.kill()
			u.start()
		case "upgrade":
			_ = syscall.Kill(u.pid, syscall.SIGUSR2)
			u.awaitServing()
		case "fill the disk":
			// until it fails
			_ = exec.CommandContext(t.Context(), "dd", "if=/dev/zero", "of="+disk+"/other", "bs=4k").Run()
		case "free the disk":
			_ = os.Remove(disk + "/other")
		}
		working.Wait()
		u.check(history)
	}

	_ = os.Remove(disk + "/other")
	u.kill()
	u.start()
	edgetest.Eventually(t, "the listed titles to be filled", func() bool {
		last := fmt.Sprintf("/film%d/v.m3u8", preloadedTitles+1)
		return slices.Equal(u.versionsOf(last), []string{"0"})
	})
	u.check(history)
	if text, _ := os.ReadFile(u.logPath); strings.Contains(string(text), "set a damaged file aside") {
		t.Errorf("after %v, a sound file was set aside:\n%s", history, text)
	}
	origin.mu.Lock()
	defer origin.mu.Unlock()
	orders := func(path string) int { return strings.Count(strings.Join(history, ""), path[:len("/film0/")]) }
	for object, count := range origin.bodies {
		// An order that fails, or is purged, may fetch again. So may the witnesses of a title without validators.
		if count > 3+orders(object) {
			t.Errorf("after %v, %s was fetched %d times", history, object, count)
		}
	}
}
