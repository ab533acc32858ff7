package forecast

import (
	"cmp"
	"math"
	"slices"

	"github.com/nearhit/nearhit/internal/decide/playback"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

// A viewing is one client's stay with one title.
type viewing struct {
	device
	title            int
	startSec, endSec float64
	fromSec, toSec   float64 // in the title
	watchedSec, kbit float64
}

// viewings needs the requests sorted, and the streams placed.
func (t *Traffic) viewings() (all []viewing) {
	const pauseSec = 300
	lowest := map[int]int64{} // by title, whose rungs are mostly numbered alike
	for _, s := range t.streams {
		if old, known := lowest[s.title]; s.kbps > 0 && (!known || s.lowest < old) {
			lowest[s.title] = s.lowest
		}
	}
	var open map[int][]int // by title: several may watch behind one address
	for i, r := range t.requests {
		if i == 0 || r.client != t.requests[i-1].client {
			open = map[int][]int{}
		}
		s := t.streams[r.stream]
		if s.kbps == 0 {
			continue
		}
		step := int64(1)
		if s.step >= 500 { // it is named by its time
			step = s.step
		}
		atSec := math.Round(float64(r.number-lowest[s.title])/float64(step)) * s.segmentSec
		open[s.title] = slices.DeleteFunc(open[s.title], func(n int) bool { return r.unixSec-all[n].endSec > pauseSec })
		distance := func(n int) float64 { return math.Abs(all[n].toSec - atSec) }
		n := -1
		if len(open[s.title]) > 0 {
			n = slices.MinFunc(open[s.title], func(a, b int) int { return cmp.Compare(distance(a), distance(b)) })
		}
		if n < 0 || (distance(n) > 8*s.segmentSec) || (atSec == 0 && all[n].toSec > 3*s.segmentSec) {
			n, all = len(all), append(all, viewing{device: t.devices[r.client], title: s.title, startSec: r.unixSec, fromSec: atSec, toSec: atSec})
			open[s.title] = append(open[s.title][max(0, len(open[s.title])-200):], n)
		}
		v := &all[n]
		v.endSec, v.toSec, v.watchedSec, v.kbit = r.unixSec, max(v.toSec, atSec+s.segmentSec), v.watchedSec+s.segmentSec, v.kbit+s.kbps*s.segmentSec
	}
	slices.SortStableFunc(all, func(a, b viewing) int { return cmp.Compare(a.startSec, b.startSec) })
	return slices.DeleteFunc(all, func(v viewing) bool { return v.toSec-v.fromSec <= v.watchedSec/4 || v.watchedSec < 6 })
}

// latest returns as many of the last viewings as can be simulated in a minute or so.
func latest(all []viewing, segmentSec float64) []viewing {
	const mostSegments, longestSec = 150_000, 7 * 24 * 3600
	segments := 0.0
	for i, v := range slices.Backward(all) {
		if segments += v.watchedSec / segmentSec; segments > mostSegments || all[len(all)-1].startSec-v.startSec > longestSec {
			return all[min(i+1, len(all)-1):]
		}
	}
	return all
}

// player guesses by the user agent. It does not tell which script a browser runs.
func (d device) player(turn int) string {
	switch {
	case d.family == playback.Media3:
		return "media3"
	case d.apple:
		return "apple-guess"
	}
	return []string{"hls.js", "dash.js", "shaka"}[turn%3]
}

// replayOf returns a scenario in which the viewings take place again.
func replayOf(all []viewing, usual title) scenario.Scenario {
	const warmUpAfterSec, longestTitleSec = 2 * 3600, 6 * 3600
	s, _ := scenario.Reference("campus")
	s.Name, s.LadderKbps, s.SegmentSec, s.OriginDelaySec, s.MinTraceMbps = "forecast", usual.ladderKbps, min(max(usual.segmentSec, 0.2), 60), 0.1, 0
	s.MaxBufferSec, s.RunSec, s.ArrivalSec, s.MaxVideoSec = max(s.MaxBufferSec, 3*s.SegmentSec), 1, 0, s.SegmentSec
	replay, numbers := &scenario.Replay{}, map[int]int{}
	for n, v := range all {
		if _, ok := numbers[v.title]; !ok {
			numbers[v.title], replay.Segments = len(replay.Segments), append(replay.Segments, 0)
		}
		first := int(math.Mod(v.fromSec, longestTitleSec) / s.SegmentSec)
		own := scenario.Viewing{
			StartSec: v.startSec - all[0].startSec, Title: numbers[v.title], FirstSegment: first,
			EndSegment: first + max(1, int(min(v.toSec-v.fromSec, v.watchedSec, longestTitleSec)/s.SegmentSec)), Player: v.player(n), Untried: !v.tried,
		}
		replay.Segments[own.Title], replay.Viewings = max(replay.Segments[own.Title], own.EndSegment), append(replay.Viewings, own)
		s.RunSec = max(s.RunSec, v.endSec-all[0].startSec)
	}
	if s.ScoredSec = s.RunSec; s.RunSec > warmUpAfterSec {
		s.ScoredSec = s.RunSec * 2 / 3
	}
	return s.Replaying(replay)
}
