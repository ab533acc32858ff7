// Package devicetest finds out whether a device plays virtual hits. It serves a card: a short title whose segments
// come in other renditions than were asked for, edited as the edge edits them. A script plays the card on the device's
// own decoder, reads the pictures back, and reports.
//
// An edge serves both under [Prefix], and keeps the reports in a [Results]. `nearhit try` uses [Standalone].
package devicetest

import (
	"bytes"
	"cmp"
	"embed"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/media/splice"
)

// `make clip` generates the card, and must agree with the figures below. Each rung is one segment, which is played
// again and again.
//
//go:embed card web
var files embed.FS

const segmentSec, ticksPerSec = 2, 12288

var rungs = []struct{ kbps, width, height int }{{200, 320, 180}, {600, 640, 360}, {1500, 1280, 720}}

// script is the rung that each segment is sent in, whichever is asked for. It has every step up and down.
// The script asks for the first, so that segment is no virtual hit.
var script = []int{1, 0, 2, 1, 2, 0, 1}

func file(name string) []byte {
	data, _ := files.ReadFile(name) // a test reads them all
	return data
}

// initOf returns a rung's init segment, as the edge would send it to that user agent.
func initOf(rung int, userAgent string) []byte {
	init := file(fmt.Sprintf("card/%d-init.mp4", rung))
	top := rungs[len(rungs)-1]
	enlarged := splice.Enlarged(init, top.width, top.height)
	if enlarged != nil && strings.Contains(userAgent, "Chrome/") {
		return enlarged
	}
	return init
}

// segment returns the answer to a request for that rung. Without withSets it is left as it is, which should not play.
func segment(asked, number int, withSets bool) ([]byte, error) {
	const nameBytes, versionBytes = 4, 4
	data := file(fmt.Sprintf("card/%d-1.m4s", script[number]))
	// the index before the fragment would state the old time
	data = bytes.Clone(data[bytes.Index(data, []byte("moof"))-4:])
	binary.BigEndian.PutUint64(data[bytes.Index(data, []byte("tfdt"))+nameBytes+versionBytes:],
		uint64(number*segmentSec*ticksPerSec))
	own, err := splice.ParseInit(initOf(script[number], ""))
	players, otherErr := splice.ParseInit(initOf(asked, ""))
	err = cmp.Or(err, otherErr)
	if err != nil || !withSets {
		return data, err
	}
	shape, err := splice.Inspect(bytes.NewReader(data), own.Behind(players), true)
	if err != nil {
		return nil, err
	}
	for _, edit := range slices.Backward(shape.Plan.Edits) {
		data = slices.Replace(data, int(edit.Offset), int(edit.Offset+edit.Remove), edit.Insert...)
	}
	return data, nil
}

const codecs = "avc1.4d401f"

func mpd() string {
	text := fmt.Sprintf(`<?xml version="1.0" encoding="UTF-8"?>
<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-live:2011" type="static" `+
		`mediaPresentationDuration="PT%dS" minBufferTime="PT2S">
<Period><AdaptationSet mimeType="video/mp4" codecs="%s" frameRate="24" segmentAlignment="true" startWithSAP="1">
<SegmentTemplate timescale="%d" duration="%d" startNumber="0" initialization="$RepresentationID$/init.mp4" `+
		`media="$RepresentationID$/$Number$.m4s"/>
`, len(script)*segmentSec, codecs, ticksPerSec, segmentSec*ticksPerSec)
	for i, r := range rungs {
		text += fmt.Sprintf(`<Representation id="%d" bandwidth="%d000" width="%d" height="%d"/>`+"\n", i, r.kbps,
			r.width, r.height)
	}
	return text + "</AdaptationSet></Period></MPD>\n"
}

func multivariant() string {
	text := "#EXTM3U\n#EXT-X-VERSION:6\n#EXT-X-INDEPENDENT-SEGMENTS\n"
	for i, r := range rungs {
		text += fmt.Sprintf("#EXT-X-STREAM-INF:BANDWIDTH=%d000,RESOLUTION=%dx%d,CODECS=%q\n%d/list.m3u8\n",
			r.kbps, r.width, r.height, codecs, i)
	}
	return text
}

func playlist(segments int) string {
	text := fmt.Sprintf(
		"#EXTM3U\n#EXT-X-VERSION:6\n#EXT-X-TARGETDURATION:%d\n#EXT-X-PLAYLIST-TYPE:VOD\n#EXT-X-MAP:URI=\"init.mp4\"\n",
		segmentSec)
	for number := range segments {
		text += fmt.Sprintf("#EXTINF:%d,\n%d.m4s\n", segmentSec, number)
	}
	return text + "#EXT-X-ENDLIST\n"
}
