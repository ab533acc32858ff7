package tracefetch_test

import (
	"archive/zip"
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/nearhit/nearhit/internal/lab/tracefetch"
	"github.com/nearhit/nearhit/traces"
)

func TestDownloadUnpackAndSplit(t *testing.T) {
	var archive bytes.Buffer
	w := zip.NewWriter(&archive)
	for i := range 40 {
		file, _ := w.Create(fmt.Sprintf("../../set/trace_%d_http---site-%d", i/2, i%2))
		fmt.Fprint(file, "0 1\n5 2\n")
	}
	w.Close()
	log := &fstest.MapFile{Data: []byte("1 1 59 10 1000 1000\n")}
	server := httptest.NewServer(http.FileServerFS(fstest.MapFS{
		"logs/bus.a-b/report.1.log": log, "logs/ferry.c-d/report.2.log": log, "logs/bus.a-b/report.3.log": {Data: []byte("gone")}, "fcc.zip": {Data: archive.Bytes()},
	}))
	defer server.Close()
	f := tracefetch.Fetcher{Dir: t.TempDir(), Notef: t.Logf}
	if err := f.HSDPA(t.Context(), server.URL+"/logs"); err != nil {
		t.Fatal(err)
	}
	if err := f.FCC(t.Context(), server.URL+"/fcc.zip"); err != nil || f.Written != 42 {
		t.Fatal(f.Written, err)
	}
	side := map[string]string{}
	for _, part := range []string{"train", "test"} {
		all, err := traces.Load(f.Dir+"/"+part, traces.Options{})
		if err != nil || all[0].Family != "fcc" || all[len(all)-1].Family != "hsdpa" {
			t.Fatal(part, all, err)
		}
		for _, trace := range all {
			household, _, _ := strings.Cut(trace.Name[strings.LastIndex(trace.Name, "/"):], "_http")
			if other, seen := side[household]; seen && other != part {
				t.Errorf("%s is on both sides", household)
			}
			side[household] = part
		}
	}
	if err := f.FCC(t.Context(), server.URL+"/moved.zip"); err == nil || !strings.Contains(err.Error(), "--fcc-url") {
		t.Error(err)
	}
}
