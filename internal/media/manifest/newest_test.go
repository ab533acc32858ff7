package manifest

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// A dayStream writes the states of one live playlist.
type dayStream struct {
	lineEnd          string
	isDated          bool
	breakEvery, step int
}

func (s dayStream) window(first, count int) []byte {
	text := fmt.Appendf(nil, "#EXTM3U\n#EXT-X-TARGETDURATION:3\n#EXT-X-MEDIA-SEQUENCE:%d\n", first)
	text = fmt.Appendf(text, "#EXT-X-DISCONTINUITY-SEQUENCE:%d\n", first/s.breakEvery)
	atMS := 0
	for n := range first + count {
		durationMS := 2000 + 40*(n*s.step%3)
		startsPart := n > first && n%s.breakEvery == 0
		if startsPart {
			text = append(text, "#EXT-X-DISCONTINUITY\n"...)
		}
		if startsPart || n == first {
			text = fmt.Appendf(text, "#EXT-X-MAP:URI=\"init-%d.mp4\"\n", n/s.breakEvery)
		}
		if n >= first && s.isDated {
			text = fmt.Appendf(text, "#EXT-X-PROGRAM-DATE-TIME:%s\n",
				time.UnixMilli(int64(atMS)).UTC().Format(time.RFC3339Nano))
		}
		if n >= first {
			text = fmt.Appendf(text, "#EXTINF:%.3f,\nhttp://origin/live/%d.m4s\n", float64(durationMS)/1e3, n)
		}
		atMS += durationMS
	}
	return bytes.ReplaceAll(text, []byte("\n"), []byte(s.lineEnd))
}

func TestReadingOnlyTheNewestSegmentsGivesTheSamePlaylist(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		stream := dayStream{
			lineEnd:    rapid.SampledFrom([]string{"\n", "\r\n", " \n\n"}).Draw(t, "line end"),
			isDated:    rapid.Bool().Draw(t, "dated"),
			breakEvery: rapid.IntRange(100, 5000).Draw(t, "break"),
			step:       rapid.IntRange(0, 1).Draw(t, "step"),
		}
		first, added := rapid.IntRange(0, 900).Draw(t, "first"), rapid.IntRange(1, 100).Draw(t, "added")
		dropped := rapid.IntRange(0, added).Draw(t, "dropped")
		parse := func(text []byte, newestOnly bool) *Document {
			doc, err := Parse(text, Source{URL: "http://origin/live/v.m3u8", NewestOnly: newestOnly})
			if err != nil || doc.IsShortened != newestOnly {
				t.Fatalf("%+v: %v", doc, err)
			}
			return doc
		}
		previous := parse(stream.window(first, longSegments+1), false).Playlist
		text := stream.window(first+dropped, longSegments+1+added-dropped)
		whole, newest := parse(text, false).Playlist, parse(text, true).Playlist
		if !newest.Extends(previous) {
			t.Fatal("it does not go on from the earlier state")
		}
		got := newest.Following(previous)
		start, _ := got.Find(whole.Nth(0).URL)
		for want := range whole.Each() {
			s, _ := got.Find(want.URL)
			driftSec := (s.StartSec - start.StartSec) - (want.StartSec - whole.Nth(0).StartSec)
			s.StartSec = want.StartSec
			if s != want || math.Abs(driftSec) > 0.01 {
				t.Fatalf("got %+v, off by %g s, want %+v", s, driftSec, want)
			}
		}
	})
}

func TestMostPiecesOutlastAReload(t *testing.T) {
	stream := dayStream{lineEnd: "\n", breakEvery: 1e6}
	text := stream.window(1005, 40_000)
	before, after := Pieces(stream.window(1000, 40_000)), Pieces(text)
	if !bytes.Equal(slices.Concat(after...), text) {
		t.Fatal("the pieces are not the playlist")
	}
	isOld := func(piece []byte) bool {
		return slices.ContainsFunc(before, func(other []byte) bool { return bytes.Equal(piece, other) })
	}
	count := len(after)
	if changed := len(slices.DeleteFunc(after, isOld)); count < 20 || changed > 7 {
		t.Errorf("%d of %d pieces are new", changed, count)
	}
}
