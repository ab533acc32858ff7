package choice

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/agent"
)

// newSteeredRig has only rung 1 cached, and sends exact bytes.
func newSteeredRig(class Class) *rig {
	r := newRig(agent.DefaultRule(), 0b10)
	r.rules.NoSubstitution, r.standing.Class = true, class
	return r
}

func TestPacingLeavesHalfTheBufferAndSparesStartsAndPinnedViewers(t *testing.T) {
	paced := 0
	rapid.Check(t, func(t *rapid.T) {
		class := Class(rapid.IntRange(0, 2).Draw(t, "class"))
		originMbps := rapid.SampledFrom([]float64{0.5, 2, 100}).Draw(t, "origin")
		r, asked := newSteeredRig(class), map[int]bool{}
		nowSec, segment, sinceStart := 1000.0, 0, 0
		for range 30 {
			if rapid.IntRange(0, 15).Draw(t, "seek") == 7 {
				segment, sinceStart = segment+100, 0
			}
			rung := rapid.SampledFrom([]int{1, 1, 8, 4}).Draw(t, "rung")
			asked[rung] = true
			r.noteFetchAt(originMbps, nowSec)
			r.ask(segment, rung, nowSec)
			holdSec, bufferSec := r.Course.HoldSec(r.sizeBytes(rung)), r.player.BufferSec(nowSec)
			isSpared := sinceStart < 2+int(class) || class == Recorder || originMbps == 100 || len(asked) == 1
			if holdSec > bufferSec/2 || (holdSec > 0 && isSpared) {
				t.Fatalf("held for %.1f s with %.1f s of buffer, %d segments after a start",
					holdSec, bufferSec, sinceStart)
			} else if holdSec > 0 {
				paced++
			}
			nowSec += max(holdSec, rapid.Float64Range(0.01, 6).Draw(t, "took"))
			r.Finish(Delivery{SizeBytes: r.sizeBytes(rung), Complete: true, Held: holdSec > 0}, nowSec)
			segment, sinceStart = segment+1, sinceStart+1
		}
	})
	if paced == 0 {
		t.Error("nothing was ever paced")
	}
}

func TestSegmentThatIsAskedForAgainAtThePlayheadIsNotHeld(t *testing.T) {
	r, nowSec := newSteeredRig(Tried), 1000.0
	for segment, rung := range []int{1, 8, 1, 1, 1, 1, 1} {
		r.noteFetchAt(0.5, nowSec)
		r.get(segment, rung, nowSec, nowSec+0.01)
		nowSec += 0.01
	}
	r.ask(7, 8, nowSec)
	ahead := r.Course.Pace
	r.ask(0, 8, nowSec)
	if again := r.Course.Pace; ahead.MaxSec == 0 || again.MaxSec > 0 {
		t.Errorf("ahead: %+v, again: %+v", ahead, again)
	}
}

func TestLimitLeavesARungThatShakaCannotHaveShunned(t *testing.T) {
	r, nowSec := newSteeredRig(Untried), 1000.0
	r.rules.Policy = wanting{kbps: 375}
	for segment := range 30 {
		r.noteFetchAt(0.3, nowSec)
		rung, isSpecial := map[int]int{0: 8, 5: 0}[segment]
		if !isSpecial {
			rung = 1
		}
		r.get(segment, rung, nowSec, nowSec+0.1)
		isRecent := segment > 5 && segment < 14
		isClear := isRecent || (segment > 0 && segment < 5) || segment > 17
		if isClear && (r.Course.LimitKbps > 0) == isRecent {
			t.Errorf("segment %d: %+v", segment, r.Course.Pace)
		}
		nowSec += min(4, float64(segment)+0.1)
	}
}

// While all viewers are held on a cached rung, no fetch of theirs would show that the backhaul has recovered.
func TestOriginIsProbedWhileViewersAreHeldOnTheCache(t *testing.T) {
	r, probes := newSteeredRig(Untried), 0
	r.noteFetchAt(0.3, 1000)
	r.get(0, 8, 1000, 1000.1)
	for segment := 1; segment < 25; segment++ {
		nowSec := 1000 + 3*float64(segment)
		r.get(segment, 1, nowSec, nowSec+0.01)
		if r.Course.FetchesNext && r.Course.NextRung == 8 {
			probes++
		}
	}
	if probes < 1 || probes > 3 {
		t.Errorf("%d probes in 75 s", probes)
	}
}
