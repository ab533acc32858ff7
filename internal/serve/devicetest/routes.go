package devicetest

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"strings"
)

// Prefix begins the paths that an edge answers itself. Below it are try.js and, for each page that has loaded that,
// a folder with the card and the address to report to.
const Prefix = "/.nearhit/"

// A Verdict is what a page has found out about its device.
type Verdict string

// The verdicts. The zero value says that no page has run the script.
const (
	Trying Verdict = "trying"
	Passed Verdict = "passed"
	Failed Verdict = "failed"
	// Played says that an app has fetched the card's last segment. Only the operator has seen its picture.
	Played Verdict = "played"

	left Verdict = "left" // the page has been closed
)

// A File is an answer.
type File struct {
	ContentType string
	Body        []byte
}

// An Event is what a request has shown of a page. Its texts are the device's own.
type Event struct {
	Page    string
	Verdict Verdict // empty if it has only fetched part of the card
	Detail  string
}

// A Card makes the answers. WithoutSets leaves the segments unedited, which no device should be able to play.
type Card struct{ WithoutSets bool }

// Answer takes a path below [Prefix]. It reports false if there is no such file.
func (c Card) Answer(path, userAgent string, body []byte) (File, Event, bool) {
	const maxPageBytes, maxDetailBytes = 32, 300
	page, name, _ := strings.Cut(path, "/")
	switch {
	case path == "try.js":
		page = rand.Text()
		return scriptFor(page), Event{Page: page, Verdict: Trying}, true
	case len(page) > maxPageBytes:
		return File{}, Event{}, false
	case name == "report":
		word, detail, _ := strings.Cut(string(body[:min(len(body), maxDetailBytes)]), " ")
		verdict := Verdict(word)
		isKnown := verdict == Trying || verdict == Passed || verdict == Failed || verdict == left
		return File{ContentType: "text/plain"}, Event{page, verdict, detail}, isKnown
	}
	file, ok := c.file(name, userAgent)
	return file, Event{Page: page}, ok
}

func scriptFor(page string) File {
	card, _ := json.Marshal(map[string]any{ // plain values
		"page": page, "script": script, "segmentSec": segmentSec, "codecs": codecs, "version": cardVersion,
	})
	return File{"text/javascript; charset=utf-8", bytes.Replace(file("web/try.js"), []byte("CARD"), card, 1)}
}

// cardVersion must change with the card or the way it is judged, so that devices try again.
const cardVersion = "1"

const playlistType = "application/vnd.apple.mpegurl"

// file takes a path within the card.
func (c Card) file(path, userAgent string) (File, bool) {
	switch "/" + path {
	case DASHPath:
		return File{"application/dash+xml", []byte(mpd())}, true
	case HLSPath:
		return File{playlistType, []byte(multivariant())}, true
	}
	var rung, number int
	var name string
	if _, err := fmt.Sscanf(path, "%d/%s", &rung, &name); err != nil || rung < 0 || rung >= len(rungs) {
		return File{}, false
	}
	switch name {
	case "list.m3u8":
		return File{playlistType, []byte(playlist(len(script)))}, true
	case "first.m3u8":
		return File{playlistType, []byte(playlist(1))}, true
	case "init.mp4":
		return File{"video/mp4", initOf(rung, userAgent)}, true
	}
	if _, err := fmt.Sscanf(name, "%d.m4s", &number); err != nil || number < 0 || number >= len(script) {
		return File{}, false
	}
	data, err := segment(rung, number, !c.WithoutSets)
	return File{"video/mp4", data}, err == nil
}
