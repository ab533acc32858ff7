package forecast

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/nearhit/nearhit/internal/decide/playback"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

// A viewing is one client's stay with one title.
type viewing struct {
	device
	title              *title
	startSec, endSec   float64
	fromSec, toSec     float64 // in the title
	watchedSec, kbit   float64
	segments, requests int
	sentBytes          int64
	last               *object
}

// viewings needs the requests sorted, and the objects placed. It counts all that it leaves out.
func (t *Traffic) viewings() (all []*viewing) {
	const leastSec = 6
	for _, o := range t.objects {
		if o.title == nil && !o.isManifest {
			t.leaveOut(o.whyLeftOut, o.requests, o.sentBytes)
		}
	}
	for requests := range t.byClient {
		for _, v := range t.viewingsOf(requests) {
			if v.watchedSec < leastSec {
				t.leaveOut(asTooShort, v.requests, v.sentBytes)
			} else {
				all = append(all, v)
			}
		}
	}
	slices.SortStableFunc(all, func(a, b *viewing) int { return cmp.Compare(a.startSec, b.startSec) })
	return all
}

// viewingsOf takes one client's requests. Several may watch behind one address, so it goes by their positions.
func (t *Traffic) viewingsOf(requests []request) (all []*viewing) {
	const pauseSec, mostOpen = 300, 200
	open := map[*title][]*viewing{}
	for _, r := range requests {
		o := t.objects[r.object]
		if o.title == nil {
			continue
		}
		candidates := slices.DeleteFunc(open[o.title], func(v *viewing) bool { return r.unixSec-v.endSec > pauseSec })
		v := continued(candidates, o)
		if v == nil {
			v = &viewing{
				device:   t.devices[r.client],
				title:    o.title,
				startSec: r.unixSec,
				fromSec:  o.atSec,
				toSec:    o.atSec,
			}
			all = append(all, v)
			candidates = append(candidates[max(0, len(candidates)-mostOpen):], v)
		}
		open[o.title] = candidates
		v.add(o, r.unixSec)
	}
	return all
}

// continued returns the viewing that a request for a segment goes on with, or nil.
func continued(open []*viewing, o *object) *viewing {
	const furthestSegments, openingSegments = 8, 3
	if len(open) == 0 {
		return nil
	}
	distance := func(v *viewing) float64 { return math.Abs(v.toSec - o.atSec) }
	nearest := slices.MinFunc(open, func(a, b *viewing) int { return cmp.Compare(distance(a), distance(b)) })
	beginsAnew := o.atSec == 0 && nearest.toSec > openingSegments*o.segmentSec
	if beginsAnew || distance(nearest) > furthestSegments*o.segmentSec {
		return nil
	}
	return nearest
}

// add counts a segment once, also if it is asked for in parts, or again in another rung.
func (v *viewing) add(o *object, unixSec float64) {
	switch {
	case o.atSec+o.segmentSec/2 > v.toSec:
		v.segments++
		v.watchedSec += o.segmentSec
		v.kbit += o.kbps * o.segmentSec
		v.toSec = o.atSec + o.segmentSec
	case o.atSec == v.last.atSec:
		v.kbit += (o.kbps - v.last.kbps) * o.segmentSec
	}
	v.last = o
	v.endSec = unixSec
	v.requests++
	v.sentBytes += o.sizeBytes
}

// usual returns the ladder and the segments' duration with which most was watched.
func usual(all []*viewing) (ladderKbps []float64, segmentSec float64) {
	byLadder, byDuration := map[string]float64{}, map[float64]float64{}
	for _, v := range all {
		// One with a single rung leaves nothing to trim.
		key := fmt.Sprint(v.title.ladderKbps)
		byLadder[key] += v.watchedSec * float64(len(v.title.ladderKbps)-1)
		if ladderKbps == nil || byLadder[key] > byLadder[fmt.Sprint(ladderKbps)] {
			ladderKbps = v.title.ladderKbps
		}
		sec := math.Round(10*v.watchedSec/float64(v.segments)) / 10
		byDuration[sec] += v.watchedSec
		if byDuration[sec] > byDuration[segmentSec] {
			segmentSec = sec
		}
	}
	return ladderKbps, min(max(segmentSec, 0.2), 60)
}

// latest returns as many of the last viewings as can be simulated in a minute or so.
func latest(all []*viewing) []*viewing {
	const longestSec = 7 * 24 * 3600
	segments := 0
	for i, v := range slices.Backward(all) {
		segments += v.segments
		if segments > mostSegments || all[len(all)-1].startSec-v.startSec > longestSec {
			return all[min(i+1, len(all)-1):]
		}
	}
	return all
}

const mostSegments = 150_000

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

// lengthSec lets a viewing go on that the end of the log has cut off. Otherwise its player would stop filling its
// buffer, and leave more of the backhaul to the others than it really does.
func (v *viewing) lengthSec(logEndSec float64) float64 {
	const activeSec, furtherSec = 30, 600
	if logEndSec-v.endSec < activeSec {
		return v.watchedSec + furtherSec
	}
	return v.watchedSec
}

// replayOf returns a scenario in which the viewings take place again.
func replayOf(all []*viewing) scenario.Scenario {
	const warmUpAfterSec, longestTitleSec = 2 * 3600, 6 * 3600
	s, _ := scenario.Reference("campus")
	s.Name = "forecast"
	s.LadderKbps, s.SegmentSec = usual(all)
	s.MaxBufferSec = max(s.MaxBufferSec, 3*s.SegmentSec)
	s.OriginDelaySec, s.MinTraceMbps = 0.1, 0
	s.ArrivalSec = 0
	endSec := slices.MaxFunc(all, func(a, b *viewing) int { return cmp.Compare(a.endSec, b.endSec) }).endSec
	s.RunSec = max(1, endSec-all[0].startSec)

	replay, numbers := &scenario.Replay{}, map[*title]int{}
	for n, v := range all {
		if _, isKnown := numbers[v.title]; !isKnown {
			numbers[v.title] = len(replay.Segments)
			replay.Segments = append(replay.Segments, 0)
			replay.Ladders = append(replay.Ladders, v.title.ladderKbps)
		}
		own := scenario.Viewing{
			StartSec: v.startSec - all[0].startSec, Title: numbers[v.title], Player: v.player(n), Untried: !v.tried,
			FirstSegment: int(math.Mod(max(0, v.fromSec), longestTitleSec) / s.SegmentSec),
		}
		own.EndSegment = own.FirstSegment +
			max(1, int(math.Round(min(v.lengthSec(endSec), longestTitleSec)/s.SegmentSec)))
		replay.Segments[own.Title] = max(replay.Segments[own.Title], own.EndSegment)
		replay.Viewings = append(replay.Viewings, own)
	}
	s.ScoredSec = s.RunSec
	if s.RunSec > warmUpAfterSec {
		s.ScoredSec = s.RunSec * 2 / 3
	}
	return s.Replaying(replay)
}
