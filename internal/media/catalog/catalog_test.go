package catalog

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/internal/base/task"
	"github.com/nearhit/nearhit/internal/lab/synth"
)

const site = "http://origin"

func newCatalog() *Catalog {
	same := func(url string) string { return url }
	return New(Config{Key: same, Name: same, Tasks: task.NewGroup(slog.New(slog.DiscardHandler))})
}

func learn(t testing.TB, c *Catalog, path, body string) {
	t.Helper()
	_, err := c.Learn(Manifest{
		URL:         site + path,
		Fingerprint: Fingerprint(hash(body)),
		Body:        func() []byte { return []byte(body) },
	})
	if err != nil {
		t.Fatal(err)
	}
}

func find(t testing.TB, c *Catalog, path string) *Match {
	t.Helper()
	m, ok := c.Find(site+path, time.Now(), func() []uint64 { return nil })
	if !ok {
		t.Fatalf("%s is unknown", path)
	}
	return &m
}

func withTitle(t *testing.T) (*Catalog, *Match) {
	t.Helper()
	c, titles := newCatalog(), synth.Catalogue{LadderKbps: []float64{100, 200}, SegmentSec: 2, Segments: []int{5}}
	learn(t, c, synth.ManifestPath(0), string(titles.Manifest(0)))
	return c, find(t, c, synth.Label{Segment: 3}.Path())
}

func fetching(fetch Fetch) func() Fetch { return func() Fetch { return fetch } }

var fetchInit = fetching(func(context.Context, string) ([]byte, error) { return synth.Init(), nil })

func TestSubstituteIsTheSameTimeInAnotherRung(t *testing.T) {
	c, m := withTitle(t)
	substitute, reason := c.Substitute(m, c.Ladder(m, time.Minute, fetchInit), 1)
	if reason != "" || substitute.URL() != site+(synth.Label{Segment: 3, Rung: 1}).Path() || m.PositionSec() != 6 {
		t.Errorf("got %q at %g s: %s", substitute.Segment.URL, m.PositionSec(), reason)
	}
}

func TestWithoutPatienceOnlyTheOwnInitIsAwaited(t *testing.T) {
	c, m := withTitle(t)
	fetcher := fetching(func(_ context.Context, url string) ([]byte, error) {
		if url != m.InitURL() {
			<-t.Context().Done()
		}
		return synth.Init(), nil
	})
	ladder := c.Ladder(m, 0, fetcher)
	if ladder.Reason == "" || !ladder.Unsettled || c.OwnInit(m, time.Minute, fetcher) == nil {
		t.Errorf("got %+v", ladder)
	}
}

func TestPlaylistThatArrivesDuringTheComparisonCounts(t *testing.T) {
	c := newCatalog()
	learn(t, c, "/master.m3u8",
		"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=100000\nlow/v.m3u8\n#EXT-X-STREAM-INF:BANDWIDTH=200000\nhigh/v.m3u8\n")
	const playlist = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n0.ts\n#EXT-X-ENDLIST\n"
	learn(t, c, "/high/v.m3u8", playlist)
	c.Tasks.Close() // so that a fetch has ended as soon as it is started
	ladder := c.Ladder(find(t, c, "/high/0.ts"), time.Minute, func() Fetch {
		learn(t, c, "/low/v.m3u8", playlist)
		return nil
	})
	if ladder.Reason != "" || ladder.Unsettled {
		t.Errorf("got %+v", ladder)
	}
}

func TestPanicInAFetchOnlyRulesOutVirtualHits(t *testing.T) {
	c, m := withTitle(t)
	ladder := c.Ladder(m, time.Minute, fetching(func(context.Context, string) ([]byte, error) { panic("broken") }))
	if !strings.Contains(ladder.Reason, "fault") {
		t.Errorf("got %+v", ladder)
	}
}

func TestVerdictFallsOnlyWithWhatItRestsOn(t *testing.T) {
	c, m := withTitle(t)
	first := c.Ladder(m, time.Minute, fetchInit)
	learn(t, c, "/live/master.m3u8", "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1000\na.m3u8\n")
	for sequence := range 3 {
		learn(t, c, "/live/a.m3u8", fmt.Sprintf(
			"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:%d\n#EXTINF:2,\n%[1]d.ts\n", sequence))
		c.Changed(site + "/live/a.m3u8")
	}
	if c.Ladder(m, time.Minute, fetchInit) != first {
		t.Error("another title's playlist has dropped the verdict")
	}
	c.Changed(site + synth.Label{Rung: 1}.InitPath())
	if c.Ladder(m, time.Minute, fetchInit) == first {
		t.Error("the verdict has outlasted an init segment")
	}
}

func TestFailedFlushKeepsItsChanges(t *testing.T) {
	c, _ := withTitle(t)
	open := func() *bolt.DB {
		db, err := bolt.Open(filepath.Join(t.TempDir(), "index.db"), 0o600, nil)
		if err != nil {
			t.Fatal(err)
		}
		return db
	}
	closed, db := open(), open()
	closed.Close()
	defer db.Close()
	restored := newCatalog()
	restored.Read = func(read func(*bolt.DB) error) error { return read(db) }
	if c.Flush(closed) == nil {
		t.Fatal("a closed database took the flush")
	}
	if err := errors.Join(c.Flush(db), restored.Load(db)); err != nil {
		t.Fatal(err)
	}
	find(t, restored, synth.Label{Segment: 3}.Path())
}
