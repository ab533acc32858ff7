package tracefetch_test

import (
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/nearhit/nearhit/internal/lab/tracefetch"
	"github.com/nearhit/nearhit/internal/test/testenv"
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
		"logs/bus.ljansbakken-oslo/report.1.log":    log,
		"logs/ferry.nesoddtangen-oslo/report.2.log": log,
		"logs/bus.ljansbakken-oslo/report.3.log":    {Data: []byte("gone")},
		"fcc.zip":                                   {Data: archive.Bytes()},
	}))
	defer server.Close()
	f := tracefetch.Fetcher{Dir: t.TempDir(), Notef: t.Logf}
	if err := f.HSDPA(t.Context(), server.URL+"/logs"); err != nil {
		t.Fatal(err)
	}
	if err := f.FCC(t.Context(), server.URL+"/fcc.zip"); err != nil || f.Written != 34 {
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

// files returns what the train and test folders hold, by path.
func files(t *testing.T, dir string) map[string]string {
	t.Helper()
	found := map[string]string{}
	for _, part := range []string{"train", "test"} {
		err := fs.WalkDir(os.DirFS(dir), part, func(name string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			content, err := os.ReadFile(filepath.Join(dir, name))
			found[name] = string(content)
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	return found
}

// The sources hold the published traces unsplit, among others and beside changed copies.
func TestSplitIsThatOfTheBuiltInModels(t *testing.T) {
	want := files(t, testenv.Data(t, "traces"))
	site := fstest.MapFS{"logs/car.else-where/report.1.log": {Data: []byte("1 1 59 10 1000 1000\n")}}
	var archive bytes.Buffer
	w := zip.NewWriter(&archive)
	add := func(name, content string) {
		file, _ := w.CreateHeader(&zip.FileHeader{Name: name})
		fmt.Fprint(file, content)
	}
	add("set/trace_1_http---another", "0 1\n5 2\n")
	for name, content := range want {
		if _, log, isLog := strings.Cut(name, "/hsdpa/"); isLog {
			site["logs/"+log] = &fstest.MapFile{Data: []byte(content)}
			continue
		}
		add("before/"+path.Base(name), "0 1\n5 2\n")
		add("set/"+path.Base(name), content)
		add("after/"+path.Base(name), "0 1\n5 3\n")
	}
	w.Close()
	site["fcc.zip"] = &fstest.MapFile{Data: archive.Bytes()}
	server := httptest.NewServer(http.FileServerFS(site))
	defer server.Close()
	var notes strings.Builder
	f := tracefetch.Fetcher{
		Dir:   t.TempDir(),
		Notef: func(format string, args ...any) { fmt.Fprintf(&notes, format+"\n", args...) },
	}
	err := errors.Join(f.HSDPA(t.Context(), server.URL+"/logs"), f.FCC(t.Context(), server.URL+"/fcc.zip"))
	if err != nil {
		t.Fatal(err)
	}
	if got := files(t, f.Dir); !reflect.DeepEqual(got, want) || strings.Contains(notes.String(), "warning") {
		t.Errorf("got %d files, want %d and the same; notes:\n%s", len(got), len(want), &notes)
	}
}

func TestAnotherSplitIsWarnedOf(t *testing.T) {
	var archive bytes.Buffer
	w := zip.NewWriter(&archive)
	file, _ := w.Create("trace_13_http---site")
	fmt.Fprint(file, "0 1\n5 2\n")
	w.Close()
	server := httptest.NewServer(http.FileServerFS(fstest.MapFS{"fcc.zip": {Data: archive.Bytes()}}))
	defer server.Close()
	var notes strings.Builder
	f := tracefetch.Fetcher{
		Dir:   t.TempDir(),
		Notef: func(format string, args ...any) { fmt.Fprintf(&notes, format+"\n", args...) },
	}
	err := errors.Join(os.CopyFS(f.Dir, fstest.MapFS{"train/fcc/trace_13_http---site": {}}),
		f.FCC(t.Context(), server.URL+"/fcc.zip"))
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"only 0 of the 801", "not part of this split"} {
		if !strings.Contains(notes.String(), want) {
			t.Errorf("got %q, want %q", &notes, want)
		}
	}
}
