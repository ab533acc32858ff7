package devicetest

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"time"
	"unicode"
)

// The paths of the title, for players other than the page's.
const (
	DASHPath = "/card.mpd"
	HLSPath  = "/card.m3u8"
)

// A Result is one device's try. Its texts are the device's own.
type Result struct {
	UserAgent string
	Verdict   Verdict
	Detail    string
}

// Standalone serves a page that shows the test, and the card for apps. It calls report for each try that ends.
func Standalone(card Card, report func(Result)) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) {
		send(w, r, File{"text/html; charset=utf-8", file("web/index.html")}, true)
	})
	mux.HandleFunc(Prefix+"{path...}", func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(io.LimitReader(r.Body, MaxReportBytes)) // part of a report is no report
		answer, event, ok := card.Answer(r.PathValue("path"), r.UserAgent(), body)
		send(w, r, answer, ok)
		if event.Verdict == Passed || event.Verdict == Failed {
			report(Result{r.UserAgent(), event.Verdict, event.Detail})
		}
	})
	mux.HandleFunc("/{path...}", func(w http.ResponseWriter, r *http.Request) {
		answer, ok := card.file(r.PathValue("path"), r.UserAgent())
		send(w, r, answer, ok)
		if ok && strings.HasSuffix(r.URL.Path, fmt.Sprintf("/%d.m4s", len(script)-1)) {
			report(Result{UserAgent: r.UserAgent(), Verdict: Played})
		}
	})
	return http.NewCrossOriginProtection().Handler(mux)
}

func send(w http.ResponseWriter, r *http.Request, f File, exists bool) {
	if !exists {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Content-Type", f.ContentType)
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Access-Control-Allow-Origin", "*")
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(f.Body))
}

var versions = regexp.MustCompile(`/\d(\d|\\\.)*`)

// Setting returns the line of a settings file that counts those user agents as tried, in any version.
func Setting(userAgents []string) string {
	patterns := make([]string, len(userAgents))
	for i, userAgent := range userAgents {
		// A literal string of TOML cannot hold an apostrophe or a control character.
		pattern := strings.Map(func(r rune) rune {
			if r == '\'' || r == unicode.ReplacementChar || !unicode.IsPrint(r) {
				return '.'
			}
			return r
		}, regexp.QuoteMeta(userAgent))
		patterns[i] = "^" + versions.ReplaceAllLiteralString(pattern, `/[\d.]+`) + "$"
	}
	return "tried-agent = '" + strings.Join(patterns, "|") + "'"
}

// MaxReportBytes is how much of a report is read.
const MaxReportBytes = 1 << 10
