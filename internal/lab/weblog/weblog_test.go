package weblog_test

import (
	"bytes"
	"compress/gzip"
	"os"
	"path/filepath"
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
	{"", strings.Replace(combined, "GET /", "GET http://video.example/", 1)}, // Varnish
	{"", `{"time_iso8601":"2026-03-05T13:00:01+01:00","remote_addr":"10.0.0.7","request":"GET /a/2/7.m4s?x=1 HTTP/2.0","status":"200","body_bytes_sent":5000,"http_user_agent":"TV (a; b)"}`},
	{"", `{"ts":1772712001.0,"request":{"remote_ip":"10.0.0.7","method":"GET","uri":"/a/2/7.m4s?x=1","headers":{"User-Agent":["TV (a; b)"]}},"size":5000,"status":200}`}, // Caddy
	{"", `1772712001.000      0 10.0.0.7 TCP_HIT/200 5000 GET http://video.example/a/2/7.m4s?x=1 - HIER_NONE/- video/mp4`},
	{`$msec|$remote_addr|$request_uri|$body_bytes_sent|$http_user_agent`, `1772712001.000|10.0.0.7|/a/2/7.m4s?x=1|5000|TV (a; b)`},
	{
		"log_format main '$remote_addr $time_local $request '\n  '$status ${body_bytes_sent}B $upstream_cache_status \"$http_user_agent\"';",
		`10.0.0.7 05/Mar/2026:13:00:01 +0100 GET /a/2/7.m4s?x=1 HTTP/1.1 200 5000B HIT "TV (a; b)"`,
	},
}

func TestEveryFormatGivesTheSameLine(t *testing.T) {
	for _, c := range formats {
		want := weblog.Line{UnixSec: 1772712001, Address: "10.0.0.7", Method: "GET", Target: "/a/2/7.m4s?x=1", Status: 200, SizeBytes: 5000}
		if strings.Contains(c.text, "TV") {
			want.UserAgent = "TV (a; b)"
		}
		format, err := weblog.NewFormat(c.format)
		if got, ok := format.Parse(c.text); err != nil || !ok || got != want {
			t.Errorf("%s: got %+v, %t, %v", c.text, got, ok, err)
		}
	}
	if _, err := weblog.NewFormat("$remote_addr $status"); err == nil || !strings.Contains(err.Error(), "$body_bytes_sent") {
		t.Errorf("a format that lacks fields: %v", err)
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
		"plain": text, "marked": "\ufeff" + text, "wide": wide, "windows": strings.ReplaceAll(text, "\n", "\r\n"), "mac": strings.ReplaceAll(text, "\n", "\r"),
		"pasted": strings.ReplaceAll(text, " ", "\u00a0"), "coloured": "\x1b[32m" + text + "\x1b[0m", "packed": packed.String(), "cut": packed.String()[:packed.Len()-4],
	} {
		path, sumBytes := filepath.Join(t.TempDir(), name), int64(0)
		_ = os.WriteFile(path, []byte(saved), 0o600)
		r := weblog.Reader{Visit: func(l *weblog.Line) { sumBytes += l.SizeBytes }, OnBytes: func(int64) {}}
		if err := r.ReadFile(t.Context(), path); err != nil || r.Lines != 3 || r.Unreadable != 1 || sumBytes != 10000 || (len(r.Notes) > 0) != (name == "cut") {
			t.Errorf("%s: %d bytes in %+v, %v", name, sumBytes, r, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, c := range formats {
		f.Add(c.format, c.text)
	}
	f.Fuzz(func(t *testing.T, formatText, text string) {
		format, _ := weblog.NewFormat(formatText)
		if l, ok := format.Parse(text); ok && (l.SizeBytes < 0 || l.Address == "" || !(l.UnixSec > 0) || !(l.Seconds >= 0)) {
			t.Errorf("got %+v", l)
		}
	})
}
