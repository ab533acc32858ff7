package origin

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/lab/shaper"
)

func randomBytes(seed uint64, sizeBytes int) []byte {
	data := make([]byte, sizeBytes)
	_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(data)
	return data
}

func serveObject(w http.ResponseWriter, r *http.Request, tag string, data []byte) {
	if tag != "" {
		w.Header().Set("Etag", tag)
	}
	http.ServeContent(w, r, "s.m4s", time.Time{}, bytes.NewReader(data))
}

func clientOf(handler http.Handler) (c *Client, to *server, stop func()) {
	site := httptest.NewServer(handler)
	routes, _ := ParseRoutes([]string{site.URL})
	c, _ = NewClient(routes, Options{Timeout: 10 * time.Second})
	return c, c.all()[0].servers[0], func() { c.Close(); site.Close() }
}

// A cutOff ends the connection after so many bytes of a body.
type cutOff struct {
	http.ResponseWriter
	leftBytes int
}

func (w *cutOff) Write(p []byte) (int, error) {
	n, err := w.ResponseWriter.Write(p[:min(len(p), w.leftBytes)])
	w.leftBytes -= n
	if n < len(p) {
		_ = http.NewResponseController(w.ResponseWriter).Flush()
		panic(http.ErrAbortHandler)
	}
	return n, err
}

var habits = []string{
	"behaves", "behaves", "behaves", "behaves", "ignores ranges", "changes", "changes and ignores If-Range",
	"has a weak tag",
	"has no tag", "answers 429", "answers 503", "answers 403", "breaks off", "sends another range", "sends less",
}

// A wayward origin has a habit for each request in turn, and behaves after those. Each version of its object has a tag
// of its own.
type wayward struct {
	versions [][]byte
	habits   []string

	mu                sync.Mutex
	requests, version int
}

func (o *wayward) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	o.mu.Lock()
	habit := "behaves"
	if o.requests < len(o.habits) {
		habit = o.habits[o.requests]
	}
	o.requests++
	if habit == "changes" || habit == "changes and ignores If-Range" {
		o.version = min(o.version+1, len(o.versions)-1)
	}
	tag, data := fmt.Sprintf(`"%d"`, o.version), o.versions[o.version]
	w.Header().Set("Version", strconv.Itoa(o.version))
	o.mu.Unlock()

	asked, hasRange := httpcache.ParseRange(r.Header.Get("Range"))
	switch habit {
	case "ignores ranges":
		r.Header.Del("Range")
	case "changes and ignores If-Range":
		r.Header.Del("If-Range")
	case "has a weak tag":
		tag = "W/" + tag
	case "has no tag":
		tag = ""
	case "answers 429", "answers 503", "answers 403":
		status, _ := strconv.Atoi(habit[len("answers "):])
		http.Error(w, "not now", status)
		return
	case "breaks off":
		w = &cutOff{w, 700}
	case "sends another range":
		if hasRange {
			r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", asked.First+1, asked.Last+1))
		}
	case "sends less":
		if hasRange {
			r.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", asked.First, (asked.First+asked.Last)/2))
		}
	}
	serveObject(w, r, tag, data)
}

func TestRangesNeverGiveAWrongByte(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sizeBytes := rapid.IntRange(0, 60_000).Draw(t, "size")
		o := &wayward{habits: rapid.SliceOfN(rapid.SampledFrom(habits), 0, 12).Draw(t, "habits")}
		for version := range uint64(3) {
			o.versions = append(o.versions, randomBytes(version,
				sizeBytes+rapid.SampledFrom([]int{0, 0, 900}).Draw(t, "growth")))
		}
		c, to, stop := clientOf(o)
		defer stop()
		if rapid.Bool().Draw(t, "trusted") {
			to.ranges.joinedPieces = trustedAfterPieces
		}
		r := &request{
			method:        http.MethodGet,
			transfer:      &backhaul.Transfer{},
			expectedBytes: rapid.Int64Range(1, 80_000).Draw(t, "expected"),
		}
		if rapid.Bool().Draw(t, "part") {
			first := rapid.Int64Range(0, 30_000).Draw(t, "first")
			r.header.Add("Range", fmt.Sprintf("bytes=%d-%d", first, first+r.expectedBytes-1))
		}
		split := backhaul.Split{
			AtOnce:     rapid.IntRange(2, 8).Draw(t, "at once"),
			RangeBytes: rapid.Int64Range(2000, 20_000).Draw(t, "range"),
		}

		behaves := true
		for _, habit := range o.habits {
			behaves = behaves && habit == "behaves"
		}
		response, err := c.sendSplit(t.Context(), to, r, split)
		if err != nil {
			t.Fatal(err) // every habit gives a header
		}
		got, err := io.ReadAll(response.Body)
		_ = response.Body.Close()
		version, _ := strconv.Atoi(response.Header.Get("Version"))
		want := o.versions[version]
		offset, length, _, _ := httpcache.ParseContentRange(response.Header.Get("Content-Range"))
		switch response.StatusCode {
		case http.StatusOK:
		case http.StatusPartialContent:
			want = want[offset:][:length]
			asked, isPart := httpcache.ParseRange(r.header.Get("Range"))
			wantOffset, wantLength := asked.Within(int64(len(o.versions[version])))
			if !isPart || (behaves && (offset != wantOffset || length != wantLength)) {
				t.Fatalf("%q was answered with %q", r.header.Get("Range"), response.Header.Get("Content-Range"))
			}
		default:
			if behaves && response.StatusCode != http.StatusRequestedRangeNotSatisfiable {
				t.Fatal(response.Status)
			}
			want = got
		}
		if !bytes.HasPrefix(want, got) || (err == nil && len(got) != len(want)) || (behaves && err != nil) {
			t.Fatalf("%d bytes of %d, and then %v; they match: %t",
				len(got), len(want), err, bytes.HasPrefix(want, got))
		}
		if held := c.pieceBytes.Load(); held != 0 {
			t.Fatalf("%d bytes are still held", held)
		}
	})
}

// fetchAll gets an object so many times, and returns the requests that the last time took.
func fetchAll(t *testing.T, c *Client, to *server, times int, want []byte, requests *atomic.Int32) int32 {
	t.Helper()
	for range times {
		requests.Store(0)
		response, err := c.Get(t.Context(), to.base+"s.m4s", nil, &backhaul.Transfer{}, int64(len(want)))
		if err != nil {
			t.Fatal(err)
		}
		got, err := io.ReadAll(response.Body)
		_ = response.Body.Close()
		if err != nil || response.StatusCode != http.StatusOK || !bytes.Equal(got, want) {
			t.Fatalf("%s with %d bytes, and %v", response.Status, len(got), err)
		}
	}
	return requests.Load()
}

func TestAnObjectIsSplitOnlyWhereThatWorksAndPays(t *testing.T) {
	data := randomBytes(1, 120_000)
	var mirror atomic.Int32
	for name, c := range map[string]struct {
		responseMbps float64
		serve        func(w http.ResponseWriter, r *http.Request)
		wantSplit    bool
	}{
		"slow responses": {2, func(w http.ResponseWriter, r *http.Request) { serveObject(w, r, `"a"`, data) }, true},
		"no validator":   {2, func(w http.ResponseWriter, r *http.Request) { serveObject(w, r, "", data) }, false},
		"ranges are ignored": {2, func(w http.ResponseWriter, r *http.Request) {
			r.Header.Del("Range")
			serveObject(w, r, `"a"`, data)
		}, false},
		"ranges are forbidden": {2, func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Range") != "" {
				w.WriteHeader(http.StatusForbidden)
				return
			}
			serveObject(w, r, `"a"`, data)
		}, false},
		"mirrors with tags of their own": {2, func(w http.ResponseWriter, r *http.Request) {
			serveObject(w, r, fmt.Sprintf(`"%d"`, mirror.Add(1)%2), data)
		}, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var requests atomic.Int32
			client, to, stop := clientOf(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				requests.Add(1)
				shaper.ConstantLink(c.responseMbps).Handler(http.HandlerFunc(c.serve), 0, nil).ServeHTTP(w, r)
			}))
			defer stop()
			if last := fetchAll(t, client, to, 6, data, &requests); (last > 1) != c.wantSplit {
				t.Errorf("the last fetch took %d requests", last)
			}
		})
	}
}

func TestAnOriginThatLimitsConnectionsGetsFewerRanges(t *testing.T) {
	t.Parallel()
	const mostAtOnce = 2
	data := randomBytes(1, 240_000)
	var requests, open atomic.Int32
	c, to, stop := clientOf(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Range") != "" {
			defer open.Add(-1)
			if open.Add(1) > mostAtOnce {
				w.WriteHeader(http.StatusTooManyRequests)
				return
			}
		}
		serve := func(w http.ResponseWriter, r *http.Request) { serveObject(w, r, `"a"`, data) }
		shaper.ConstantLink(2).Handler(http.HandlerFunc(serve), 0, nil).ServeHTTP(w, r)
	}))
	defer stop()
	fetchAll(t, c, to, 4, data, &requests)
	if allowed := to.ranges.allowance(); allowed > mostAtOnce {
		t.Errorf("it may still be asked for %d ranges at once", allowed)
	}
}
