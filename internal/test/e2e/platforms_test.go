package e2e

import (
	"bytes"
	"crypto/hmac"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/serve/admin"
	"github.com/nearhit/nearhit/internal/test/edgetest"
	"github.com/nearhit/nearhit/internal/test/testenv"
)

func freePort(t *testing.T) int {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	return listener.Addr().(*net.TCPAddr).Port
}

// runServer keeps a program and its children running until the test ends.
func runServer(t *testing.T, dir, program, args string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), testenv.Program(t, program), words(args)...)
	cmd.Dir, cmd.SysProcAttr = dir, &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() })
}

func statusOf(method, url string, body []byte) int {
	request, _ := http.NewRequest(method, url, bytes.NewReader(body))
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0
	}
	response.Body.Close()
	return response.StatusCode
}

// printedEdge runs one with just the file that `check` prints, and the given flags.
func printedEdge(t *testing.T, urls []string, args ...string) (process, func() admin.Status) {
	t.Helper()
	check := command(t, "nearhit", append([]string{"check", "--print-config"}, urls...)...)
	check.Stderr = t.Output()
	text, err := check.Output()
	if err != nil {
		t.Fatal(err)
	}
	t.Log(string(text))
	file := filepath.Join(t.TempDir(), "edge.toml")
	_ = os.WriteFile(file, text, 0o600)
	edge := serve(t, append([]string{"--config", file, "--data", t.TempDir()}, args...)...)
	return edge, func() (s admin.Status) {
		if response, err := http.Get("http://" + edge.admin + "/api/v1/status"); err == nil {
			_ = json.NewDecoder(response.Body).Decode(&s)
			response.Body.Close()
		}
		return s
	}
}

var listedFile = regexp.MustCompile(`[\w-]+\.(m3u8|m4s|mp4)`)

// signPlaylists returns a title's playlists with every URL signed for a viewer.
func signPlaylists(dir string, viewer int, sign func(name string, viewer int) string) map[string][]byte {
	playlists := map[string][]byte{}
	names, _ := filepath.Glob(dir + "/*.m3u8")
	for _, name := range names {
		playlists[filepath.Base(name)] = listedFile.ReplaceAllFunc(fromDisk(dir, filepath.Base(name)),
			func(listed []byte) []byte { return []byte(sign(string(listed), viewer)) })
	}
	return playlists
}

// shareSigned has three browsers with tokens of their own play a title: two on the top rung, and one that asks for
// less.
func shareSigned(t *testing.T, origin string, entry func(viewer int) string) {
	t.Helper()
	edge, status := printedEdge(t, []string{origin + entry(1), origin + entry(2)}, "--cors", "*", "--no-ceiling")
	page := edgetest.NewOrigin(t, site(t.TempDir())).URL
	watch := func(viewer, height int) int64 {
		before := status().OriginBytes
		play(t, edge.url, playback{
			Page:   page,
			Player: "hlsjs",
			URL:    edge.url + entry(viewer),
			Height: height,
			Rate:   4,
			UserAgent: fmt.Sprintf("Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, "+
				"like Gecko) Chrome/15%d.0.0.0 Safari/537.36", viewer),
		})
		return status().OriginBytes - before
	}
	if first, second := watch(1, heights[2]), watch(2, heights[2]); second > first/10 {
		t.Errorf("the first viewer cost %d bytes, and the second %d", first, second)
	}
	watch(3, heights[1])
	if status().Video.Virtual < 3 {
		t.Error(output(t, command(t, "nearhit", "decisions", "--admin", edge.admin, "--by", "reason")))
	}
	for _, forged := range []string{"/t/2-003.m4s", "/t/2-003.m4s?" + strings.SplitN(entry(1), "?", 2)[1]} {
		got, want := statusOf(http.MethodGet, edge.url+forged, nil), statusOf(http.MethodGet, origin+forged, nil)
		if got != want || got < 400 {
			t.Errorf("%s got %d, and %d at the origin", forged, got, want)
		}
	}
}

func TestBrowsersShareATitleBehindSecureLink(t *testing.T) {
	t.Parallel()
	media, dir, port := hlsMP4.dir(t), t.TempDir(), freePort(t)
	expires := func(viewer int) int64 { return 4e9 + int64(viewer) }
	sign := func(name string, viewer int) string {
		sum := md5.Sum(fmt.Appendf(nil, "%d/t/%s secret", expires(viewer), name))
		return fmt.Sprintf("%s?md5=%s&expires=%d", name, base64.RawURLEncoding.EncodeToString(sum[:]), expires(viewer))
	}
	for viewer := 1; viewer <= 3; viewer++ {
		for name, text := range signPlaylists(media, viewer, sign) {
			_ = os.WriteFile(fmt.Sprintf("%s/%d-%s", dir, expires(viewer), name), text, 0o600)
		}
	}
	user := map[bool]string{true: "user root;"}[os.Getuid() == 0]
	_ = os.WriteFile(dir+"/nginx.conf", fmt.Appendf(nil, `%s daemon off; pid nginx.pid; error_log error.log; events {}
http { access_log off; client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp;
uwsgi_temp_path tmp; scgi_temp_path tmp;
  server { listen 127.0.0.1:%d;
    secure_link $arg_md5,$arg_expires; secure_link_md5 "$secure_link_expires$uri secret";
    if ($secure_link = "") { return 403; } if ($secure_link = "0") { return 410; }
    location ~ ^/t/(.*\.m3u8)$ { alias %s/$arg_expires-$1; }
    location /t/ { alias %s/; } } }`, user, port, dir, media), 0o600)
	runServer(t, dir, "nginx", "-e error.log -p "+dir+" -c nginx.conf")
	origin, entry := fmt.Sprint("http://127.0.0.1:", port),
		func(viewer int) string { return "/t/" + sign("master.m3u8", viewer) }
	edgetest.Eventually(t, "nginx", func() bool {
		return statusOf(http.MethodGet, origin+entry(1), nil) == http.StatusOK
	})
	shareSigned(t, origin, entry)
}

// presign returns the query of AWS Signature Version 4.
func presign(method, host, path string, lifeSec int, at time.Time) string {
	mac := func(key []byte, text string) []byte {
		h := hmac.New(sha256.New, key)
		h.Write([]byte(text))
		return h.Sum(nil)
	}
	date := at.UTC().Format("20060102T150405Z")
	scope, key := date[:8]+"/us-east-1/s3/aws4_request", []byte("AWS4secret")
	query := url.Values{
		"X-Amz-Algorithm":     {"AWS4-HMAC-SHA256"},
		"X-Amz-Credential":    {"key/" + scope},
		"X-Amz-Date":          {date},
		"X-Amz-Expires":       {fmt.Sprint(lifeSec)},
		"X-Amz-SignedHeaders": {"host"},
	}.Encode()
	for part := range strings.SplitSeq(scope, "/") {
		key = mac(key, part)
	}
	request := sha256.Sum256(fmt.Appendf(nil, "%s\n%s\n%s\nhost:%s\n\nhost\nUNSIGNED-PAYLOAD", method, path, query,
		host))
	return fmt.Sprintf("%s&X-Amz-Signature=%x", query,
		mac(key, fmt.Sprintf("AWS4-HMAC-SHA256\n%s\n%s\n%x", date, scope, request)))
}

func TestBrowsersSharePresignedURLsOfAnS3Store(t *testing.T) {
	t.Parallel()
	media, dir, host, now := hlsMP4.dir(t), t.TempDir(), fmt.Sprint("127.0.0.1:", freePort(t)), time.Now()
	_ = os.WriteFile(dir+"/s3.json",
		[]byte(`{"identities": [{"name": "a", "credentials": [{"accessKey": "key", "secretKey": "secret"}], `+
			`"actions": ["Admin", "Read", "Write"]}]}`), 0o600)
	args := "server -dir . -ip 127.0.0.1 -master.telemetry=false -master.volumeSizeLimitMB 16 -s3 -s3.config s3.json " +
		"-s3.port.iceberg 0 -s3.port " + host[len("127.0.0.1:"):]
	for _, flag := range words(
		"master.port master.port.grpc volume.port volume.port.grpc filer.port filer.port.grpc s3.port.grpc") {
		args += fmt.Sprintf(" -%s %d", flag, freePort(t))
	}
	runServer(t, dir, "weed", args)
	put := func(path string, body []byte) bool {
		return statusOf(http.MethodPut, "http://"+host+path+"?"+presign(http.MethodPut, host, path, 3600, now),
			body) == http.StatusOK
	}
	edgetest.Eventually(t, "the store", func() bool { put("/bucket", nil); return put("/bucket/ready", []byte("1")) })
	// A store has one text under a name, so each viewer's playlists lie in a folder of their own.
	sign := func(name string, viewer int) string {
		path := "/bucket/t/" + name
		if strings.HasSuffix(name, ".m3u8") {
			path = fmt.Sprintf("/bucket/%032d/t/%s", viewer, name)
		}
		return path + "?" + presign(http.MethodGet, host, path, 3600+viewer, now)
	}
	files, _ := os.ReadDir(media)
	for _, file := range files {
		put("/bucket/t/"+file.Name(), fromDisk(media, file.Name()))
	}
	for viewer := 1; viewer <= 3; viewer++ {
		for name, text := range signPlaylists(media, viewer, sign) {
			put(fmt.Sprintf("/bucket/%032d/t/%s", viewer, name), text)
		}
	}
	shareSigned(t, "http://"+host, func(viewer int) string { return sign("master.m3u8", viewer) })
}

func TestBrowsersShareALiveStreamOfMediaMTX(t *testing.T) {
	dir, hlsPort, rtmpPort := t.TempDir(), freePort(t), freePort(t)
	_ = os.WriteFile(dir+"/mediamtx.yml",
		fmt.Appendf(nil, "rtsp: false\nwebrtc: false\nsrt: false\nrtmpAddress: 127.0.0.1:%d\n"+
			"hlsAddress: 127.0.0.1:%d\nhlsAlwaysRemux: true\npaths:\n  cam:\n", rtmpPort, hlsPort), 0o600)
	runServer(t, dir, "mediamtx", "mediamtx.yml")
	entry := fmt.Sprintf("http://127.0.0.1:%d/cam/index.m3u8", hlsPort)
	edgetest.Eventually(t, "MediaMTX", func() bool { return statusOf(http.MethodGet, entry, nil) != 0 })
	runServer(t, dir, "ffmpeg", fmt.Sprintf("-nostdin -re -t 120 -f lavfi -i testsrc2=s=320x180:r=12 %s -preset "+
		"ultrafast -b:v 1200k -x264-params nal-hrd=cbr -maxrate 1200k -bufsize 1200k -f flv rtmp://127.0.0.1:%d/cam",
		h264, rtmpPort))
	edgetest.Eventually(t, "the stream", func() bool { return statusOf(http.MethodGet, entry, nil) == http.StatusOK })
	edge, status := printedEdge(t, []string{entry})
	page := edgetest.NewOrigin(t, site(dir)).URL
	var browsers sync.WaitGroup
	for viewer := range 2 {
		browsers.Go(func() {
			t.Run(fmt.Sprint(viewer), func(t *testing.T) {
				play(t, edge.url, playback{
					Page:   page,
					Player: "hlsjs",
					URL:    edge.url + "/cam/index.m3u8",
					Rate:   1,
					ForSec: 15,
				})
			})
		})
	}
	browsers.Wait()
	if s := status(); float64(s.OriginBytes) > 0.75*float64(s.SentBytes) {
		t.Errorf("%d bytes were fetched for %d that were sent; not stored: %v", s.OriginBytes, s.SentBytes, s.NotStored)
	}
}
