package sim

import (
	"container/heap"
	"slices"

	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/lab/player"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

// This file has what only real players do: they look at a download as it goes on, may give it up, and fetch audio
// beside it.

func (s *Sim) scheduleWatch(v *viewer, afterSec float64) {
	v.watch = event{atSec: s.nowSec + afterSec, phase: watching, viewer: v}
	heap.Push(&s.queue, &v.watch)
}

func (s *Sim) watch(v *viewer) {
	sec, sizeBytes := s.nowSec-v.requestSec, float64(v.sizeBytes)
	seen := player.Progress{
		ReceivedBytes: sizeBytes * s.receivedShare(v),
		SizeBytes:     sizeBytes,
		FirstByteSec:  min(sec, v.firstByteSec),
		Sec:           sec,
	}
	verdict := player.GoesOn
	if seen.ReceivedBytes < sizeBytes { // else it waits for its audio
		verdict = v.session.Player.Watch(seen, s.nowSec)
	}
	if verdict == player.GoesOn {
		s.scheduleWatch(v, player.WatchSec)
		return
	}
	s.tally.AddGivenUp(verdict, s.nowSec)
	s.giveUp(v)
	s.ask(v)
}

// receivedShare is the least of what the viewer's link, the pace and the backhaul have let through.
func (s *Sim) receivedShare(v *viewer) float64 {
	sec := s.nowSec - v.requestSec
	roundTripSec := v.session.RoundTripSec
	course := v.decision.Course
	if sec < v.firstByteSec {
		return 0
	}
	share := min(1, (sec-roundTripSec)/(v.hitSec()-roundTripSec))
	if holdSec := course.HoldSec(v.sizeBytes); holdSec > 0 {
		share = min(share, (sec-roundTripSec-course.WaitSec)/(holdSec-course.WaitSec))
	}
	if v.fetch != nil {
		share = min(share, s.link.carriedShare(v.fetch, s.nowSec))
	}
	return max(0, share)
}

// giveUp ends a viewer's request. Its fetch, if it has one, goes on.
func (s *Sim) giveUp(v *viewer) {
	if f := v.fetch; f != nil {
		if f.starter == v {
			f.starter = nil
		}
		v.fetch, f.joined = nil, slices.DeleteFunc(f.joined, func(other *viewer) bool { return other == v })
	}
	s.queue.cancel(&v.next)
	v.decision.Finish(choice.Delivery{Unmeasured: true, Joined: v.joined}, s.nowSec)
}

// fetchAudio starts the audio of the viewer's segment across the backhaul, unless it is cached or on its way.
func (s *Sim) fetchAudio(v *viewer) {
	o, at := v.audio(), v.site
	if at.cache.holds(o) {
		at.cache.ledger.Credit(o.key(), 1, true, s.nowSec)
	} else if at.fetching[o] == nil {
		at.fetching[o] = &fetch{
			site:       at,
			object:     o,
			sizeBytes:  s.world.SizeBytes(o.title, o.segment, o.rung),
			unhindered: true,
		}
		s.scheduleFetch(at.fetching[o], reachingOrigin, s.nowSec+s.link.waitSec(s.nowSec))
	}
}

func (v *viewer) audio() object { return object{v.object.title, v.object.segment, scenario.AudioRung} }

func (s *Sim) endAudio(f *fetch) {
	f.site.cache.add(f.object, f.sizeBytes, false, s.nowSec)
	s.tally.AddBackhaul(f.sizeBytes, s.nowSec)
	delete(f.site.fetching, f.object)
	for _, v := range f.joined {
		s.play(v)
	}
}

// awaitsAudio reports whether a segment that has arrived cannot be played yet, and has it played when it can.
func (s *Sim) awaitsAudio(v *viewer) bool {
	if s.world.AudioKbps == 0 || v.site.fetching[v.audio()] == nil {
		return false
	}
	f := v.site.fetching[v.audio()]
	f.joined = append(f.joined, v)
	return true
}
