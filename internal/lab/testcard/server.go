package testcard

import (
	"bytes"
	"encoding/json"
	"io"
	"io/fs"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// The paths of the title, for players other than the page's.
const (
	DASHPath = "/card.mpd"
	HLSPath  = "/card.m3u8"
)

// A Verdict is what is known of a device.
type Verdict string

// The verdicts.
const (
	Passed Verdict = "passed"
	Failed Verdict = "failed"
	Played Verdict = "played" // it has fetched the last segment, and only the operator has seen the picture
)

// A Result is one device's try. Its texts are the device's own.
type Result struct {
	UserAgent string
	Verdict   Verdict
	Fault     string
}

// Handler serves the page and the title, and calls report for each try.
func Handler(withSets bool, report func(Result)) http.Handler {
	const mostBytes = 1 << 10
	mux := http.NewServeMux()
	web, _ := fs.Sub(files, "web") // it is embedded
	mux.Handle("GET /", http.FileServerFS(web))
	mux.HandleFunc("POST /result", func(_ http.ResponseWriter, r *http.Request) {
		fault, err := io.ReadAll(io.LimitReader(r.Body, mostBytes))
		if result := (Result{r.UserAgent(), Passed, string(fault)}); err == nil {
			if len(fault) > 0 {
				result.Verdict = Failed
			}
			report(result)
		}
	})
	scriptJSON, _ := json.Marshal(script) // plain numbers
	for path, content := range map[string][2]string{
		DASHPath: {"application/dash+xml", mpd()}, HLSPath: {"application/vnd.apple.mpegurl", multivariant()},
		"/{rung}/list.m3u8": {"application/vnd.apple.mpegurl", playlist()}, "/script": {"application/json", string(scriptJSON)},
	} {
		mux.HandleFunc("GET "+path, func(w http.ResponseWriter, r *http.Request) { send(w, r, content[0], []byte(content[1])) })
	}
	mux.HandleFunc("GET /{rung}/{name}", func(w http.ResponseWriter, r *http.Request) {
		rung, err := strconv.Atoi(r.PathValue("rung"))
		number, notSegment := strconv.Atoi(strings.TrimSuffix(r.PathValue("name"), ".m4s"))
		switch known := err == nil && rung >= 0 && rung < len(rungs); {
		case known && r.PathValue("name") == "init.mp4":
			send(w, r, "video/mp4", initOf(rung, r.UserAgent()))
		case !known || notSegment != nil || number < 0 || number >= len(script):
			http.NotFound(w, r)
		default:
			data, err := segment(rung, number, withSets)
			if err != nil {
				http.Error(w, err.Error(), http.StatusInternalServerError)
				return
			}
			if send(w, r, "video/mp4", data); number == len(script)-1 && !r.URL.Query().Has("page") {
				report(Result{UserAgent: r.UserAgent(), Verdict: Played})
			}
		}
	})
	return http.NewCrossOriginProtection().Handler(mux)
}

func send(w http.ResponseWriter, r *http.Request, contentType string, body []byte) {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Access-Control-Allow-Origin", "*")
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(body))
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
