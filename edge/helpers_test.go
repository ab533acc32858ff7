package edge_test

import (
	"bytes"
	"cmp"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

type (
	rig    = edgetest.Rig
	reply  = edgetest.Reply
	config = edge.Config
)

func start(t *testing.T, origin http.HandlerFunc, adjust ...func(*config)) *rig {
	t.Helper()
	return edgetest.Start(t, origin, adjust...)
}

// serving answers every path with one body, and honours ranges and conditions. Unless a field says otherwise, that is
// video.
func serving(body []byte, fields ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		for pair := range slices.Chunk(fields, 2) {
			w.Header().Add(pair[0], pair[1])
		}
		w.Header().Set("Content-Type", cmp.Or(w.Header().Get("Content-Type"), "video/mp4"))
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(body))
	}
}

func noise(seed byte, sizeBytes int) []byte {
	data := make([]byte, sizeBytes)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func contains(t *testing.T, what, got, part string) {
	t.Helper()
	if !strings.Contains(got, part) {
		t.Errorf("%s: %.300q lacks %q", what, got, part)
	}
}

func wantBody(t *testing.T, got reply, status int, body []byte) {
	t.Helper()
	if got.Err != nil || got.Status != status || !bytes.Equal(got.Body, body) {
		t.Errorf("got status %d and %d bytes %.40q (%s, error %v), want %d and %d bytes %.40q",
			got.Status, len(got.Body), got.Body, got.CacheStatus(), got.Err, status, len(body), body)
	}
}

func dial(t *testing.T, r *rig, request string) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", strings.TrimPrefix(r.PlainURL, "http://"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	_, _ = io.WriteString(conn, request)
	return conn
}

// raw sends bytes as they are, and returns all that comes until the edge closes.
func raw(t *testing.T, r *rig, request string) string {
	t.Helper()
	response, _ := io.ReadAll(dial(t, r, request))
	return string(response)
}

func titles() *synth.Catalogue {
	return &synth.Catalogue{LadderKbps: []float64{100, 200, 400, 800}, SegmentSec: 2, Segments: []int{30, 30, 30}}
}

// startTitles starts an edge that has seen the first title's manifest.
func startTitles(t *testing.T, adjust ...func(*config)) *rig {
	t.Helper()
	r := edgetest.Start(t, titles(), adjust...)
	r.Get(synth.ManifestPath(0))
	return r
}

func segment(number, rung int) string { return synth.Label{Segment: number, Rung: rung}.Path() }

func wantRung(t *testing.T, got reply, rung int) {
	t.Helper()
	if label, ok := synth.ReadLabel(got.Body); !ok || label.Rung != rung {
		t.Errorf("got %+v (status %d, %s), want rung %d", label, got.Status, got.CacheStatus(), rung)
	}
}

var everything decisions.Filter

func allTried(c *config) { c.TriedAgents = regexp.MustCompile(".") }
