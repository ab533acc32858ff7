package sim

import (
	"container/heap"
	"slices"

	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/decide/prefetch"
)

const (
	neighbourSecPerMB = 8.0 / 5e3 // the paper's 5 Gbit/s
	// transcodeShare is the part of a segment's length that one core needs to transcode it.
	transcodeShare = 0.5
)

// A prefetchRequest lapses when its viewer asks for that segment.
type prefetchRequest struct {
	object
	viewer     *viewer
	requestSec float64
}

// nearby returns a bit for each rung of o's segment that another site holds.
func (s *Sim) nearby(own *node, o object) (rungs uint32) {
	for _, other := range s.sites {
		if other != own {
			rungs |= other.cache.held[o.title][o.segment]
		}
	}
	return rungs
}

func (s *Sim) prefetches() bool { return s.edge.Prefetch != "" && s.edge.Prefetch != prefetch.Off }

// expectOnRequest does not wait for a prediction if the viewer will ask again at once.
func (s *Sim) expectOnRequest(v *viewer) {
	if s.edge.Prefetch == prefetch.Next || (s.edge.Prefetch == prefetch.Predict && v.tracked.IsFilling()) {
		s.expect(v, v.object.rung, s.nowSec)
	}
}

func (s *Sim) expectOnArrival(v *viewer) {
	if s.edge.Prefetch != prefetch.Predict {
		return
	}
	if v.history == nil {
		v.history = &predict.History{}
	}
	v.history.Add(s.delivery(v))
	_, backhaulBytes := v.site.budget.Allowance(s.estimate().LeavesNoRoom(), s.nowSec)
	if backhaulBytes > 0 || len(s.sites)+s.world.Transcoders > 1 {
		s.expect(v, s.edge.Predictor.Best(v.history.Rows(s.world.LadderKbps)), v.requestSec)
	}
}

func (s *Sim) delivery(v *viewer) predict.Delivery {
	seconds := s.nowSec - v.requestSec
	return predict.Delivery{
		RequestedKbps: s.world.LadderKbps[v.decision.Request.Requested],
		SegmentSec:    s.world.SegmentSec,
		SizeBytes:     v.sizeBytes,
		Seconds:       seconds,
		EndSec:        s.nowSec,
		BufferSec:     max(0, v.bufferSec-seconds) + s.world.SegmentSec,
	}
}

// expect skips a viewer who was given another rung than it asked for, since its next request will likely go the same
// way.
func (s *Sim) expect(v *viewer, rung int, requestSec float64) {
	next := object{v.object.title, v.object.segment + 1, rung}
	if v.decision.Overruled() || next.segment >= s.world.Titles[next.title].Segments ||
		s.world.PublishedSec(next.segment) > s.nowSec {
		return
	}
	v.site.expected = append(v.site.expected, prefetchRequest{next, v, requestSec})
	if len(v.site.expected) == 1 {
		heap.Push(&s.queue, &event{atSec: s.nowSec + prefetch.WindowSec, phase: planning, site: v.site})
	}
}

func (s *Sim) plan(at *node) {
	open := slices.DeleteFunc(at.expected, func(w prefetchRequest) bool {
		return w.viewer.requestSec != w.requestSec || at.fetching[w.object] != nil
	})
	at.expected = nil
	expected := make([]prefetch.Expected, len(open))
	for i, w := range open {
		expected[i] = prefetch.Expected{
			Segment:    object{w.title, w.segment, 0}.key(),
			Place:      at.cache.place(w.object),
			SegmentSec: s.world.SegmentSec,
			LadderKbps: s.world.LadderKbps,
			Rung:       w.rung,
			Local:      at.cache.held[w.title][w.segment],
			Nearby:     s.nearby(at, w.object),
		}
		expected[i].Place.Switchable = w.viewer.treatment.Switchable()
	}
	own := prefetch.Node{Transcodes: s.world.Transcoders - at.transcoding}
	own.StorageBytes, own.BackhaulBytes = at.budget.Allowance(s.estimate().LeavesNoRoom(), s.nowSec)
	for _, task := range prefetch.PlanWindow(expected, own, false) {
		w, o := &expected[task.Index], open[task.Index].object
		work := &fetch{
			site:       at,
			object:     o,
			sizeBytes:  s.world.SizeBytes(o.title, o.segment, o.rung),
			unhindered: true,
			isNext:     true,
			sourceRung: task.FromRung,
			switchable: open[task.Index].viewer.treatment.Switchable(),
		}
		work.prefetch = &prefetch.Fetch{
			Key:        o.key(),
			SizeBytes:  w.SizeBytes(),
			SegmentSec: w.SegmentSec,
			Nearby:     w.Nearby>>o.rung&1 == 1,
		}
		switch {
		case task.FromRung != o.rung:
			if w.Local>>task.FromRung&1 == 1 && work.switchable && !at.hasTranscoded(o) {
				at.transcoding++
				s.scheduleFetch(work, transcoding, s.nowSec+transcodeShare*w.SegmentSec)
			}
		case !at.budget.Begin(*work.prefetch, s.nowSec):
		case work.prefetch.Nearby:
			at.cache.add(o, work.sizeBytes, work.switchable, s.nowSec)
			at.budget.End(*work.prefetch, work.sizeBytes, 0, s.nowSec)
		default:
			s.startFetch(work, s.link.waitSec(s.nowSec))
		}
	}
}

func (s *Sim) wasteRatio() float64 {
	var usedBytes, wastedBytes int64
	for _, at := range s.sites {
		totals := at.budget.Totals()
		usedBytes += totals.UsedBytes
		wastedBytes += totals.WastedBytes
	}
	return float64(wastedBytes) / float64(max(1, usedBytes+wastedBytes))
}
