package edge_test

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	natsserver "github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"golang.org/x/net/websocket"
	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func impatient(c *config) { c.OriginTimeout = 200 * time.Millisecond }

// mirror answers with what it was asked, in the way that its query says.
func mirror(w http.ResponseWriter, q *http.Request) {
	digest := sha256.New()
	sizeBytes, _ := io.Copy(digest, q.Body)
	text := fmt.Sprintf("%s %s %q %d %x", q.Method, q.URL, q.Header.Get("Cookie"), sizeBytes, digest.Sum(nil))
	status := http.StatusOK
	_, _ = fmt.Sscan(q.URL.Query().Get("status"), &status)
	w.Header().Set("Content-Type", q.URL.Query().Get("type"))
	w.Header()["Set-Cookie"] = q.URL.Query()["cookie"]
	if !strings.Contains(q.Header.Get("Accept-Encoding"), "gzip") {
		w.WriteHeader(status)
		_, _ = io.WriteString(w, text)
		return
	}
	w.Header().Set("Content-Encoding", "gzip")
	w.WriteHeader(status)
	packer := gzip.NewWriter(w)
	_, _ = io.WriteString(packer, text)
	_ = packer.Close()
}

func TestWhatIsNotVideoGetsTheOriginsOwnAnswer(t *testing.T) {
	t.Parallel()
	r := start(t, mirror)
	direct := &http.Client{Transport: &http.Transport{DisableCompression: true}}
	t.Cleanup(direct.CloseIdleConnections)
	rapid.Check(t, func(t *rapid.T) {
		pick := func(name string, values ...string) string { return rapid.SampledFrom(values).Draw(t, name) }
		method := pick("method", "GET", "GET", "POST", "PUT", "PATCH", "DELETE", "PROPFIND", "OPTIONS")
		target := pick("path", "/", "/api/v1/users", "/a%20b/page.php", "/app.js") +
			"?status=" + pick("status", "200", "201", "400", "401", "404", "429") +
			"&type=" + pick("type", "text/html", "application/json", "text/plain") +
			pick("sets", "", "&cookie=a&cookie=b")
		header := http.Header{
			"Accept-Encoding": {pick("codings", "identity", "gzip, br")},
			"Cookie":          {pick("id", "1", "2")},
		}
		var body []byte
		if method != http.MethodGet {
			body = noise(1, rapid.SampledFrom([]int{0, 1, 9000, 1<<20 + 1}).Draw(t, "bytes"))
		}
		isChunked := rapid.Bool().Draw(t, "chunked") && len(body) > 0
		answer := func(client *http.Client, site string) string {
			request, _ := http.NewRequestWithContext(t.Context(), method, site+target, bytes.NewReader(body))
			request.Header = header.Clone()
			if isChunked {
				request.ContentLength = -1
			}
			response, err := client.Do(request)
			if err != nil {
				t.Fatal(err)
			}
			defer response.Body.Close()
			text, err := io.ReadAll(response.Body)
			h := response.Header
			return fmt.Sprintf("%d %q %q %q %q %v", response.StatusCode, h["Content-Type"], h["Content-Encoding"],
				h["Set-Cookie"], text, err)
		}
		if got, want := answer(r.Client, r.URL), answer(direct, r.Origin.URL); got != want {
			t.Fatalf("the edge gives %s\nthe origin gives %s", got, want)
		}
	})
}

func TestAnUploadReachesTheOriginWhileItIsStillBeingSent(t *testing.T) {
	t.Parallel()
	begun := make(chan struct{})
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		_, _ = io.CopyN(io.Discard, q.Body, 1<<20)
		close(begun)
		rest, _ := io.Copy(io.Discard, q.Body)
		_, _ = fmt.Fprint(w, rest)
	}, impatient)
	body, sender := io.Pipe()
	go func() {
		_, _ = sender.Write(noise(1, 2<<20))
		<-begun
		time.Sleep(2 * r.Config.OriginTimeout)
		_, _ = sender.Write(noise(2, 3<<20))
		_ = sender.Close()
	}()
	request, _ := http.NewRequestWithContext(t.Context(), http.MethodPut, r.URL+"/upload", body)
	response, err := r.Client.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	rest, _ := io.ReadAll(response.Body)
	equal(t, "the bytes after the first MiB", string(rest), fmt.Sprint(4<<20))
}

func TestAWebSocketOutlastsTheTimeoutsAndEndsWithTheEdge(t *testing.T) {
	t.Parallel()
	echo := websocket.Handler(func(ws *websocket.Conn) { _, _ = io.Copy(ws, ws) })
	r := start(t, echo.ServeHTTP, impatient, func(c *config) { c.ViewerTimeout = 300 * time.Millisecond })
	ws, err := websocket.Dial("ws"+strings.TrimPrefix(r.PlainURL, "http")+"/chat", "", r.PlainURL)
	if err != nil {
		t.Fatal(err)
	}
	defer ws.Close()
	var got string
	for _, text := range []string{"hello", strings.Repeat("x", 2000)} {
		_ = websocket.Message.Send(ws, text)
		equal(t, "the error", websocket.Message.Receive(ws, &got), nil)
		equal(t, "the echo", got, text)
		time.Sleep(2 * r.Config.ViewerTimeout)
	}
	equal(t, "relayed requests", r.Status().Relayed, 1)
	r.Stop()
	equal(t, "the end", websocket.Message.Receive(ws, &got), io.EOF)
}

func TestEventsArriveAtOnceAfterAnyPauseAndStopWithTheirViewer(t *testing.T) {
	t.Parallel()
	for _, accept := range []string{"text/event-stream", "*/*"} {
		t.Run(accept, func(t *testing.T) {
			t.Parallel()
			events, hasEnded := make(chan string), atomic.Bool{}
			r := start(t, func(w http.ResponseWriter, q *http.Request) {
				defer hasEnded.Store(true)
				w.Header().Set("Content-Type", "text/event-stream")
				for http.NewResponseController(w).Flush() == nil {
					select {
					case event := <-events:
						_, _ = io.WriteString(w, event)
					case <-q.Context().Done():
						return
					}
				}
			}, impatient)
			response, err := r.Open(http.MethodGet, "/events", "Accept", accept)
			if err != nil {
				t.Fatal(err)
			}
			lines := bufio.NewReader(response.Body)
			for _, event := range []string{"data: 1\n", "data: 2\n"} {
				events <- event
				got, _ := lines.ReadString('\n')
				equal(t, "the event", got, event)
				time.Sleep(2 * r.Config.OriginTimeout)
			}
			_ = response.Body.Close()
			edgetest.Eventually(t, "the origin's request to end", hasEnded.Load)
		})
	}
}

func TestLongPollsOfOnePrivateURLDoNotWaitForEachOther(t *testing.T) {
	t.Parallel()
	const users = 4
	var waiting atomic.Int32
	together := make(chan struct{})
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		w.Header().Set("Cache-Control", "private")
		if q.Header.Get("Cookie") != "" {
			if waiting.Add(1) == users {
				time.AfterFunc(400*time.Millisecond, func() { close(together) })
			}
			select {
			case <-together:
			case <-time.After(10 * time.Second):
				w.WriteHeader(http.StatusRequestTimeout)
			}
		}
		_, _ = io.WriteString(w, q.Header.Get("Cookie"))
	}, impatient)
	r.Get("/poll")
	var all sync.WaitGroup
	for user := range users {
		cookie := fmt.Sprint("user=", user)
		all.Go(func() { wantBody(t, r.Do(http.MethodGet, "/poll", "Cookie", cookie), http.StatusOK, []byte(cookie)) })
	}
	all.Wait()
}

func TestACompressedPageGoesOnlyToThoseWhoAskedAlike(t *testing.T) {
	t.Parallel()
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600") // and no Vary
		mirror(w, q)
	})
	for _, coding := range []string{"gzip", "identity", "gzip", "identity"} {
		got := r.Get("/app.js?type=text/javascript", "Accept-Encoding", coding)
		equal(t, "the coding", got.Header.Get("Content-Encoding"), strings.TrimPrefix(coding, "identity"))
	}
	equal(t, "fetches", len(r.Origin.Requests("/app.js")), 2)
}

func TestAChannelIsJoinedNowAndIsNeitherKeptNorFetchedForNobody(t *testing.T) {
	t.Parallel()
	const packetBytes = 188
	var broadcast, tunedIn atomic.Int64
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		tunedIn.Add(1)
		defer tunedIn.Add(-1)
		w.Header().Set("Content-Type", "video/mp2t")
		for q.Context().Err() == nil {
			_, _ = fmt.Fprintf(w, "G\x1f\xff\x10%-184d", broadcast.Add(1))
			_ = http.NewResponseController(w).Flush()
			time.Sleep(50 * time.Millisecond)
		}
	})
	tune := func(packets int) (first int64, leave func() error) {
		response, err := r.Open(http.MethodGet, "/live/7.ts") //nolint:bodyclose // leave does
		if err != nil {
			t.Fatal(err)
		}
		start := make([]byte, packets*packetBytes)
		_, _ = io.ReadFull(response.Body, start)
		_, _ = fmt.Sscan(string(start[4:packetBytes]), &first)
		return first, response.Body.Close
	}
	_, firstLeaves := tune(50)
	joinedAt, secondLeaves := tune(1)
	_, _ = firstLeaves(), secondLeaves()
	edgetest.Eventually(t, "the fetches to stop", func() bool { return tunedIn.Load() == 0 })
	if joinedAt < 50 || r.Status().Objects > 0 {
		t.Errorf("the second viewer began with packet %d, and %d objects are kept", joinedAt, r.Status().Objects)
	}
}

func TestWhatWasWatchedOfAFilmIsKeptHoweverItWasOpened(t *testing.T) {
	t.Parallel()
	film := slices.Concat([]byte("\x00\x00\x00\x18ftypisom"), noise(1, 24<<20))
	for name, fields := range map[string][]string{"by a browser": {"Range", "bytes=0-"}, "as a download": {}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := start(t, serving(film, "Etag", `"1"`), func(c *config) { c.MaxObjectBytes = 4 << 20 })
			response, err := r.Open(http.MethodGet, "/stream?id=7", fields...)
			if err != nil {
				t.Fatal(err)
			}
			watched := make([]byte, 3<<20)
			_, _ = io.ReadFull(response.Body, watched)
			_ = response.Body.Close()
			equal(t, "the first viewer's bytes are right", bytes.Equal(watched, film[:len(watched)]), true)
			wantBody(t, r.Get("/stream?id=7"), http.StatusOK, film)
			fetches := len(r.Origin.Requests("/stream"))
			wantBody(t, r.Get("/stream?id=7", "Range", "bytes=0-"), http.StatusPartialContent, film)
			wantBody(t, r.Get("/stream?id=7", "Range", "bytes=5000000-"), http.StatusPartialContent, film[5e6:])
			equal(t, "further fetches", len(r.Origin.Requests("/stream"))-fetches, 0)
		})
	}
}

func TestAChannelListsEntriesNameTheEdge(t *testing.T) {
	t.Parallel()
	const list = "#EXTM3U\r\n#EXTINF:-1,News\r\n%s/news/index.m3u8\r\n#EXTINF:-1,Other\r\n" +
		"http://elsewhere.example/1.ts\r\n"
	r := start(t, func(w http.ResponseWriter, q *http.Request) { _, _ = fmt.Fprintf(w, list, "http://"+q.Host) })
	wantBody(t, r.Get("/channels.m3u"), http.StatusOK, fmt.Appendf(nil, list, r.URL))
}

func TestAPathMayBeTypedWithASpace(t *testing.T) {
	t.Parallel()
	r := start(t, serving(noise(1, 100)))
	r.Get("/My%20Film/%C3%A9.m4s")
	r.Do(http.MethodPost, r.AdminURL+"/api/v1/purge?url=/My+Film/%C3%A9.m4s")
	equal(t, "objects", r.Status().Objects, 0)
}

func TestANATSClientTalksToItsServerThroughTheEdge(t *testing.T) {
	t.Parallel()
	broker, err := natsserver.NewServer(&natsserver.Options{
		Host: "127.0.0.1", Port: -1, NoSigs: true,
		Websocket: natsserver.WebsocketOpts{Host: "127.0.0.1", Port: -1, NoTLS: true, Compression: true},
	})
	if err != nil {
		t.Fatal(err)
	}
	broker.Start()
	defer broker.Shutdown()
	equal(t, "the server is ready", broker.ReadyForConnections(time.Minute), true)
	origin := "http" + strings.TrimPrefix(broker.WebsocketURL(), "ws")
	r := start(t, http.NotFound, func(c *config) { c.Origins = []string{origin} })
	client, err := nats.Connect("ws"+strings.TrimPrefix(r.PlainURL, "http"), nats.Compression(true),
		nats.Timeout(time.Minute))
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	_, _ = client.Subscribe("echo", func(m *nats.Msg) { _ = m.Respond(m.Data) })
	for _, sizeBytes := range []int{1, 500e3} {
		reply, err := client.Request("echo", noise(1, sizeBytes), time.Minute)
		if err != nil || !bytes.Equal(reply.Data, noise(1, sizeBytes)) {
			t.Errorf("the echo of %d bytes is wrong: %v", sizeBytes, err)
		}
	}
	equal(t, "relayed requests", r.Status().Relayed, 1)
}
