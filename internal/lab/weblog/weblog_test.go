package weblog_test

import (
	"bytes"
	"compress/gzip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/nearhit/nearhit/internal/lab/weblog"
)

const combined = `10.0.0.7 - - [05/Mar/2026:13:00:01 +0100] "GET /a/2/7.m4s?x=1 HTTP/1.1" 200 5000 "-" "TV (a; b)"`

var formats = []struct{ format, text string }{
	{"", combined},
	{"", "video.example:443 " + combined},
	{"", strings.Replace(combined, "10.0.0.7", "192.168.0.1", 1) + ` "10.0.0.7, 192.168.0.2"`},
	{"", combined + ` "-"`},
	{"", combined + ` "192.168.0.9:80"`},                   // $upstream_addr
	{"", combined + ` "5f2b7c0e9a1d4c3b8e6f0a1b2c3d4e5f"`}, // $request_id
	{"", `{"log":` + strconv.Quote(combined+"\n") + `,"stream":"stdout","time":"2026-04-01T00:00:00Z"}`}, // Docker
	{
		"",
		`edge-1  | {"ts":1772712001,"request":{"remote_ip":"172.18.0.1","client_ip":"10.0.0.7",` +
			`"uri":"/a/2/7.m4s?x=1"},"size":5000}`,
	},
	{"", strings.Replace(combined, "GET /", "GET http://video.example/", 1)}, // Varnish
	{
		"",
		`{"time_iso8601":"2026-03-05T13:00:01+01:00","remote_addr":"10.0.0.7","request":"GET /a/2/7.m4s?x=1 ` +
			`HTTP/2.0","status":"200","body_bytes_sent":5000,"http_user_agent":"TV (a; b)"}`,
	},
	// Caddy
	{
		"",
		`{"ts":1772712001.0,"request":{"remote_ip":"10.0.0.7","method":"GET","uri":"/a/2/7.m4s?x=1",` +
			`"headers":{"User-Agent":["TV (a; b)"]}},"size":5000,"status":200}`,
	},
	{
		"",
		`1772712001.000      0 10.0.0.7 TCP_HIT/200 5000 GET http://video.example/a/2/7.m4s?x=1 - ` +
			`HIER_NONE/- video/mp4`,
	},
	{
		`$msec|$remote_addr|$request_uri|$body_bytes_sent|$http_user_agent`,
		`1772712001.000|10.0.0.7|/a/2/7.m4s?x=1|5000|TV (a; b)`,
	},
	{
		"log_format main '$remote_addr $time_local $request '\n" +
			"  '$status ${body_bytes_sent}B $upstream_cache_status \"$http_user_agent\"';",
		`10.0.0.7 05/Mar/2026:13:00:01 +0100 GET /a/2/7.m4s?x=1 HTTP/1.1 200 5000B HIT "TV (a; b)"`,
	},
}

func TestEveryFormatGivesTheSameLine(t *testing.T) {
	for _, c := range formats {
		want := weblog.Line{
			UnixSec:   1772712001,
			Address:   "10.0.0.7",
			Method:    "GET",
			Target:    "/a/2/7.m4s?x=1",
			Status:    200,
			SizeBytes: 5000,
		}
		if strings.Contains(c.text, "TV") {
			want.UserAgent = "TV (a; b)"
		}
		format, err := weblog.NewFormat(c.format)
		if got, ok := format.Parse(c.text); err != nil || !ok || got != want {
			t.Errorf("%s: got %+v, %t, %v", c.text, got, ok, err)
		}
	}
	_, err := weblog.NewFormat("$remote_addr $status")
	if err == nil || !strings.Contains(err.Error(), "$body_bytes_sent") {
		t.Errorf("a format that lacks fields: %v", err)
	}
}

func TestTimesAndAgentsAreReadAsEachFormatDefinesThem(t *testing.T) {
	want := weblog.Line{
		UnixSec:   1772712001,
		Seconds:   0.5,
		Address:   "10.0.0.7",
		UserAgent: "TV (a; b)",
		Method:    "GET",
		Target:    "/7.m4s?x=1",
		Status:    206,
		SizeBytes: 5000,
	}
	const fields = "#Fields: date time sc-bytes c-ip cs-method cs-uri-stem sc-status cs(User-Agent) " +
		"cs-uri-query time-taken\n"
	for name, text := range map[string]string{
		"Caddy": `{"ts":1772712001,"duration":0.5,"size":5000,"status":206,"request":{"remote_ip":"172.18.0.1",` +
			`"uri":"/7.m4s?x=1","headers":{"User-Agent":["TV (a; b)"],"X-Forwarded-For":["10.0.0.7"]}}}`,
		"Traefik": `{"ClientHost":"10.0.0.7","StartUTC":"2026-03-05T12:00:00.5Z","Duration":500000000,` +
			`"RequestPath":"/7.m4s?x=1",` +
			`"DownstreamStatus":206,"DownstreamContentSize":5000,"request_User-Agent":"TV (a; ` +
			`b)","time":"2026-03-05T12:00:09Z"}`,
		"CloudFront": "#Version: 1.0\n" + fields +
			"2026-03-05\t12:00:01\t5000\t10.0.0.7\tGET\t/7.m4s\t206\tTV%2520(a;%2520b)\tx=1\t0.500",
		"IIS": "#Software: Microsoft IIS\n" + fields +
			"2026-03-05 12:00:01 5000 10.0.0.7 GET /7.m4s 206 TV+(a;+b) x=1 500",
	} {
		path := filepath.Join(t.TempDir(), name)
		_ = os.WriteFile(path, []byte(text), 0o600)
		var got weblog.Line
		r := weblog.Reader{Visit: func(l *weblog.Line) { got = *l }, OnBytes: func(int64) {}}
		if err := r.ReadFile(t.Context(), path); err != nil || got != want {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestFilesAreReadHoweverTheyWereSaved(t *testing.T) {
	text := combined + "\nnonsense\n\n" + combined
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	for name, saved := range map[string]string{
		"plain":    text,
		"marked":   "\ufeff" + text,
		"wide":     wide,
		"windows":  strings.ReplaceAll(text, "\n", "\r\n"),
		"mac":      strings.ReplaceAll(text, "\n", "\r"),
		"pasted":   strings.ReplaceAll(text, " ", "\u00a0"),
		"coloured": "\x1b[32m" + text + "\x1b[0m",
		"packed":   packed.String(),
		"cut":      packed.String()[:packed.Len()-4],
	} {
		path, sumBytes := filepath.Join(t.TempDir(), name), int64(0)
		_ = os.WriteFile(path, []byte(saved), 0o600)
		r := weblog.Reader{Visit: func(l *weblog.Line) { sumBytes += l.SizeBytes }, OnBytes: func(int64) {}}
		err := r.ReadFile(t.Context(), path)
		if err != nil || r.Lines != 3 || r.Unreadable != 1 || sumBytes != 10000 ||
			(len(r.Notes) > 0) != (name == "cut") {
			t.Errorf("%s: %d bytes in %+v, %v", name, sumBytes, r, err)
		}
	}
}

func TestNoLineOfALongFileIsLostWhateverEndsIt(t *testing.T) {
	const count = 3000
	line := `192.0.2.1 - - [02/Jan/2025:16:27:10 +0000] "GET /film/1.m4s HTTP/1.1" 200 467 "-" "TV"`
	for _, ending := range []string{"\n", "\r\n", "\r"} {
		path := filepath.Join(t.TempDir(), "log")
		_ = os.WriteFile(path, []byte(strings.Repeat(line+ending, count)), 0o600)
		r := weblog.Reader{Visit: func(*weblog.Line) {}, OnBytes: func(int64) {}}
		if err := r.ReadFile(t.Context(), path); err != nil || r.Lines != count || r.Unreadable != 0 {
			t.Errorf("%q: %d lines, %d unreadable, %v", ending, r.Lines, r.Unreadable, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, c := range formats {
		f.Add(c.format, c.text)
	}
	f.Fuzz(func(t *testing.T, formatText, text string) {
		format, _ := weblog.NewFormat(formatText)
		l, ok := format.Parse(text)
		if ok && (l.SizeBytes < 0 || l.Address == "" || !(l.UnixSec > 0) || !(l.Seconds >= 0)) {
			t.Errorf("got %+v", l)
		}
	})
}
