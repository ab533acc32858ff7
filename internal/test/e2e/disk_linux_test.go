package e2e

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nearhit/nearhit/internal/test/edgetest"
)

// A limit on file sizes makes writes stop midway, to objects and to bbolt alike, as a full disk does.
func TestWritesThatFailMidwayCostNoViewerAByte(t *testing.T) {
	t.Parallel()
	c := &crowd{catalogue: smallTitles(), pause: 10 * time.Millisecond}
	args := []string{"--origin", edgetest.NewOrigin(t, c.catalogue).URL, "--data", t.TempDir(), "--cache-size", "4MB"}
	p := serve(t, args...)
	c.during(t, p.url, 8, func() {
		c.more(t, 100)
		err := unix.Prlimit(p.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 15_000, Max: 15_000}, nil)
		if err != nil {
			t.Fatal(err)
		}
		edgetest.Eventually(t, "the log to count what it drops", func() bool {
			return p.status(t).DroppedDecisions > 0
		})
		c.more(t, 100)
	})
	_ = p.Process.Kill()
	_ = p.Wait()
	c.during(t, serve(t, args...).url, 8, func() { c.more(t, 200) })
	c.check(t, false)
}
