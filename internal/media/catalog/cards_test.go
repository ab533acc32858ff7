package catalog

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/internal/base/boltfile"
)

// openCatalog starts one as the edge does.
func openCatalog(tb testing.TB, path string) (*Catalog, *bolt.DB) {
	tb.Helper()
	c := newCatalog()
	db, err := boltfile.Open(path, false, c.Load)
	if err != nil {
		tb.Fatal(err)
	}
	db.NoSync = true
	c.Read = func(read func(*bolt.DB) error) error { return read(db) }
	c.LoadLatest()
	return c, db
}

// learnFilms takes in HLS titles with five rungs, all in one folder.
func learnFilms(tb testing.TB, c *Catalog, db *bolt.DB, films, segments int) {
	tb.Helper()
	var playlist strings.Builder
	for n := range segments {
		fmt.Fprintf(&playlist, "#EXTINF:4,\nNAME-%d.ts\n", n)
	}
	for film := range films {
		master := "#EXTM3U\n"
		for rung := range 5 {
			master += fmt.Sprintf("#EXT-X-STREAM-INF:BANDWIDTH=%d00000,CODECS=\"avc1.64001f\"\nf%d-r%d.m3u8\n",
				rung+1, film, rung)
		}
		learn(tb, c, fmt.Sprintf("/films/f%d.m3u8", film), master)
		for rung := range 5 {
			name := fmt.Sprintf("f%d-r%d", film, rung)
			learn(tb, c, "/films/"+name+".m3u8",
				"#EXTM3U\n"+strings.ReplaceAll(playlist.String(), "NAME", name)+"#EXT-X-ENDLIST\n")
		}
		if film%100 == 0 || film == films-1 {
			if err := c.Flush(db); err != nil {
				tb.Fatal(err)
			}
		}
	}
}

func TestTitlesLeaveMemoryAndAreLoadedWhenTheyAreAskedFor(t *testing.T) {
	path := filepath.Join(t.TempDir(), "index.db")
	c, db := openCatalog(t, path)
	c.weightBytes = maxWeightBytes - 100e3 // as if it were nearly full
	learnFilms(t, c, db, 60, 20)
	for restarts := range 2 {
		if loaded := len(c.Titles()); loaded > 24 {
			t.Errorf("after %d restarts, %d titles are in memory", restarts, loaded)
		}
		if named := c.Named(site + "/films/f30.m3u8"); len(named) != 1 {
			t.Errorf("%d titles have the name", len(named))
		}
		for film := range 60 {
			m := find(t, c, fmt.Sprintf("/films/f%d-r3-7.ts", film))
			if m.Kbps != 400 || m.Segment.StartSec != 28 ||
				m.Set.Title.Name != fmt.Sprintf("%s/films/f%d.m3u8", site, film) {
				t.Errorf("film %d: %+v", film, m)
			}
		}
		if err := c.Flush(db); err != nil {
			t.Fatal(err)
		}
		db.Close()
		c, db = openCatalog(t, path)
	}
	db.Close()
}

// BenchmarkStart has catalogues of two-hour films. Making the larger takes some minutes.
func BenchmarkStart(b *testing.B) {
	for _, films := range []int{2000, 20_000} {
		b.Run(fmt.Sprint(films, "-films"), func(b *testing.B) {
			path := filepath.Join(b.TempDir(), "index.db")
			c, db := openCatalog(b, path)
			learnFilms(b, c, db, films, 1800)
			for b.Loop() {
				db.Close()
				c, db = openCatalog(b, path)
			}
			defer db.Close()
			var memory runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&memory)
			info, _ := os.Stat(path)
			startedAt := time.Now()
			for film := range 100 {
				find(b, c, fmt.Sprintf("/films/f%d-r3-7.ts", film))
			}
			b.ReportMetric(time.Since(startedAt).Seconds()*10, "ms/wake")
			b.ReportMetric(float64(memory.HeapAlloc)/1e6, "heap-MB")
			b.ReportMetric(float64(info.Size())/1e6, "file-MB")
		})
	}
}
