package compat

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

// A build is the folder of one commit's programs.
type build string

var thisBuild build

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "nearhit-compat-")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	if said, err := exec.Command("go", "build", "-o", dir+"/", "../../../cmd/...").CombinedOutput(); err != nil {
		log.Panic(err, string(said))
	}
	thisBuild = build(dir)
	m.Run()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// command takes a line whose first word is the program, and runs it in dir.
func (b build) command(t *testing.T, dir, line string) *exec.Cmd {
	words := strings.Fields(line)
	cmd := exec.CommandContext(t.Context(), filepath.Join(string(b), words[0]), words[1:]...)
	cmd.Dir, cmd.Env = dir, []string{}
	return cmd
}

func (b build) run(t *testing.T, dir, line string) []byte {
	t.Helper()
	var said strings.Builder
	cmd := b.command(t, dir, line)
	cmd.Stderr = &said
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v: %s", line, err, said.String())
	}
	return out
}

// firstOrigin refuses connections. It is the origin that names the stored objects, so their keys do not depend on a
// port.
const firstOrigin = "http://127.0.0.1:1"

var titles = &synth.Catalogue{LadderKbps: []float64{4, 8, 16}, SegmentSec: 2, Segments: slices.Repeat([]int{8}, 4)}

type running struct {
	url, admin string
	stop       func()
}

func (b build) serve(t *testing.T, dir, flags string) running {
	cmd := b.command(t, dir,
		"nearhit serve --listen 127.0.0.1:0 --admin 127.0.0.1:0 --data data --decision-log-age 876000h "+flags)
	said := bufio.NewReader(must(cmd.StderrPipe()))
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	for seen := ""; ; {
		line, err := said.ReadString('\n')
		seen += line
		if err != nil {
			t.Fatal(seen)
		}
		if match := regexp.MustCompile(`msg=serving listen=(\S+) admin=(\S+)`).FindStringSubmatch(line); match != nil {
			go func() { _, _ = io.Copy(io.Discard, said) }()
			return running{
				"http://" + match[1], "http://" + strings.TrimSuffix(strings.TrimPrefix(match[2], "http://"), "/"),
				func() {
					if err := errors.Join(cmd.Process.Signal(os.Interrupt), cmd.Wait()); err != nil {
						t.Error(err)
					}
				},
			}
		}
	}
}

func get(t *testing.T, url, viewer string) (http.Header, []byte) {
	t.Helper()
	request := must(http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil))
	request.Header.Set("User-Agent", viewer)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body := must(io.ReadAll(response.Body))
	if response.StatusCode != http.StatusOK {
		t.Errorf("%s: %s: %s", url, response.Status, body)
	}
	return response.Header, body
}

// flatten adds each leaf of a JSON value under its path. Lists are numbered only if numbered is set.
func flatten(path string, text []byte, numbered bool, leaves map[string]string) {
	var object map[string]json.RawMessage
	var list []json.RawMessage
	switch {
	case json.Unmarshal(text, &object) == nil:
		for key, value := range object {
			flatten(path+"."+key, value, numbered, leaves)
		}
	case json.Unmarshal(text, &list) == nil:
		for i, value := range list {
			index := "[]"
			if numbered {
				index = fmt.Sprintf("[%d]", i)
			}
			flatten(path+index, value, numbered, leaves)
		}
	default:
		leaves[path] = string(text)
	}
}

const decisionsRoute = "/api/v1/decisions?limit=10000"

// use has viewers watch through an edge in dir, and returns its decisions.
func (b build) use(t *testing.T, dir string) (decisions []byte) {
	origin := edgetest.NewOrigin(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answer := httptest.NewRecorder()
		titles.ServeHTTP(answer, r)
		maps.Copy(w.Header(), answer.Header())
		w.Header().Set("Cache-Control", "max-age=2000000000")
		_, _ = w.Write(answer.Body.Bytes())
	}))
	fills := ""
	if bytes.Contains(b.run(t, "", "nearhit serve --help"), []byte("--fill=")) {
		fills = "--fill idle --fill-budget 1kB/day " // which makes it keep the demand under any policy
	}
	edge := b.serve(t, dir,
		fills+"--policy closest --max-step-down 0 --series /title-{episode}/manifest.mpd --backhaul-mbps 1000 "+
			"--series-share 0.000001 --origin "+firstOrigin+","+origin.URL)
	const viewers = 8
	for viewer := range viewers {
		for title, segments := range titles.Segments {
			get(t, edge.url+synth.ManifestPath(title), fmt.Sprint(viewer))
			for number := range segments {
				rung := 2 - min(viewer%3, number/2)
				get(t,
					edge.url+synth.Label{Title: title, Segment: number, Rung: rung}.Path()+"?CMCD=sid%3D%22"+
						fmt.Sprint(viewer)+"%22", fmt.Sprint(viewer))
			}
		}
	}
	if bytes.Contains(b.run(t, "", "nearhit --help"), []byte("preload")) { // the first release could not pin
		b.run(t, dir, "nearhit preload --pin --rungs highest --admin "+edge.admin+" "+synth.ManifestPath(0))
		_, status := get(t, edge.admin+"/api/v1/status", "")
		_ = os.WriteFile(dir+"/data/status.json", status, 0o600)
	}
	if fills != "" {
		time.Sleep(5 * time.Second) // for the next update of the demand
		_, plan := get(t, edge.admin+"/api/v1/plan", "")
		_ = os.WriteFile(dir+"/data/plan.json", plan, 0o600)
	}
	edgetest.Eventually(t, "the timeline to begin", func() bool {
		_, body := get(t, edge.admin+"/api/v1/timeline", "")
		return bytes.Contains(body, []byte("hits"))
	})
	time.Sleep(2 * time.Second) // for the log's last flush
	_, decisions = get(t, edge.admin+decisionsRoute, "")
	edge.stop()
	const small = `{"format_version": 1, "viewers": 10, "videos": 4, "run_s": 600, "scored_s": 300, "backhaul_mbps": 4}`
	_ = os.WriteFile(dir+"/small.json", []byte(small), 0o600)
	b.run(t, dir, "nearhit traces generate --out traces --count 10")
	return decisions
}

func releases(t *testing.T) []string {
	folders := must(filepath.Glob("testdata/*"))
	if len(folders) == 0 {
		t.Fatal("no release is recorded")
	}
	return folders
}
