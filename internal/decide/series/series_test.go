package series_test

import (
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/decide/series"
)

func TestCatalogues(t *testing.T) {
	file := filepath.Join(t.TempDir(), "c.csv")
	_ = os.WriteFile(file,
		[]byte("\ufeffManifest;Series;Episode\r\n/b.mpd;Ål;201\r\n/a.mpd;ÅL.;109\r\n/c.mpd;Other;110\r\n"), 0o600)
	for _, c := range [][3]string{
		{"/tv/{series}/e{episode}.mpd", "/tv/a/s2/e09.mpd", "/tv/a/s2/e10.mpd"},
		{"/{series}{episode}/{series}.m3u8", "/x12/x.m3u8", "/x13/x.m3u8"},
		{file, "/a.mpd", "/b.mpd"},
	} {
		catalogue, err := series.OpenCatalogue(c[0])
		if err != nil {
			t.Fatal(err)
		}
		if e, ok := catalogue.Find(c[1]); !ok || e.Remaining == 0 || catalogue.Path(e, e.Number+1) != c[2] {
			t.Errorf("%v: %+v", c, e)
		}
	}
	for _, bad := range []string{"/tv/{series}/a.mpd", "/tv/{show}/{episode}", "missing.csv"} {
		if _, err := series.OpenCatalogue(bad); err == nil || !strings.Contains(err.Error(), "{episode}") {
			t.Errorf("%s: %v", bad, err)
		}
	}
}

func TestLoadsAreSensibleFromTheFirstHour(t *testing.T) {
	var l series.Loads
	mbpsAt := func(hour int) float64 { return float64(10 + hour%24) }
	for hour := range 100 {
		at := time.Unix(int64(hour)*3600, 0)
		if hour >= 60 && hour < 65 { // the edge is off
			continue
		}
		l.Add(0, 0, at)
		want := mbpsAt(hour)
		if hour < 24 {
			want = min(float64(hour), 1) * mbpsAt(hour-1)
		}
		if got, _ := l.Expected(); math.Abs(got-want) > 1e-6 {
			t.Errorf("hour %d: expects %g Mbit/s, want %g", hour, got, want)
		}
		l.Add(int64(mbpsAt(hour)*3600e6/8), 3600, at)
	}
}
