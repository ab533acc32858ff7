package viewer

import (
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/playback"
	"github.com/nearhit/nearhit/internal/media/catalog"
)

type line struct{ closed bool }

func (l *line) IsOpen() bool { return !l.closed }

func newCohort() *Cohort { return NewRegistry("").Client(Device{}).Cohort(1) }

// follow asks for a segment of 2 s, which arrives whole. on is nil behind a proxy.
func follow(h *Cohort, on *line, number int, kbps float64, live bool) (*Viewer, bool) {
	a := Ask{PositionSec: 2 * float64(number), DurationSec: 2, Kbps: kbps, Live: live, At: time.Unix(1, 0)}
	if on != nil {
		a.Line = on
	}
	v, unclear := h.Follow(&a)
	v.unfinished.Store(false)
	return v, unclear
}

func TestOnePlayerStaysOneViewer(t *testing.T) {
	a, b := &line{}, &line{}
	for name, next := range map[string]func(number int) *line{
		"on one connection":      func(int) *line { return a },
		"on two that take turns": func(number int) *line { return []*line{a, b}[number%2] },
		"on a new one each time": func(int) *line { return &line{closed: true} },
		"behind a proxy":         func(int) *line { return nil },
	} {
		h := newCohort()
		first, _ := follow(h, next(0), 0, 900, false)
		for number := 1; number < 8; number++ {
			if v, unclear := follow(h, next(number), number, 300, false); v != first || (unclear && number > 1) {
				t.Errorf("%s: segment %d is of %s, unclear %t", name, number, v.ID, unclear)
			}
		}
	}
	h := newCohort()
	first, _ := follow(h, a, 0, 900, false)
	if v, unclear := follow(h, a, 50, 300, false); v != first || unclear {
		t.Error("a seek on the same connection made another viewer")
	}
}

// Each viewer keeps to a rung of its own, so a clear verdict on a playback that holds a higher one would step it up.
func TestCrowdAtOneLiveEdgeNeverLendsACeiling(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		type player struct {
			lines []*line
			last  *Viewer
		}
		h, proxied := newCohort(), rapid.Bool().Draw(t, "proxied")
		var players []*player
		for number := range 30 {
			if number < 10 && (number == 0 || rapid.Bool().Draw(t, "joins")) {
				players = append(players, &player{lines: []*line{{}}})
			}
			order := make([]int, len(players))
			for i := range order {
				order[i] = i
			}
			for _, i := range rapid.Permutation(order).Draw(t, "order") {
				p, kbps := players[i], float64(1000-50*i)
				on := p.lines[0]
				if proxied {
					on = nil
				}
				v, unclear := follow(h, on, number, kbps, true)
				if !unclear && h.progressOf(v).highestKbps > kbps {
					t.Fatalf("viewer %d is clear under another's ceiling at segment %d", i, number)
				}
				if number > 20 && !proxied && (v != p.last || unclear) {
					t.Fatalf("viewer %d has still not been told apart at segment %d", i, number)
				}
				p.last = v
			}
		}
	})
}

func TestClasses(t *testing.T) {
	const blink = " AppleWebKit/537.36 (KHTML, like Gecko) Chrome/150.0.0.0 "
	for userAgent, want := range map[string]choice.Class{
		"Mozilla/5.0 (Windows NT 10.0; Win64; x64)" + blink + "Safari/537.36":                    choice.Tried,
		"Mozilla/5.0 (Macintosh; Intel Mac OS X 10.15; rv:140.0) Gecko/20100101 Firefox/140.0":   choice.Tried,
		"Mozilla/5.0 (Windows NT 10.0; Win64; x64; Xbox; Xbox One)" + blink + "Safari/537.36":    choice.Untried,
		"Mozilla/5.0 (X11; Linux armv7l)" + blink + "Safari/537.36 CrKey/1.56":                   choice.Untried,
		"Mozilla/5.0 (Linux; Android 10; K)" + blink + "Mobile Safari/537.36":                    choice.Untried,
		"Mozilla/5.0 (Macintosh) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/18 Safari/605": choice.Untried,
		"Mozilla/5.0 (Windows NT 10.0; Win64; x64)" + blink + "Safari/537.36 Edg/150.0":          choice.Tried,
		"Mozilla/5.0 (X11; CrOS x86_64 14541.0.0)" + blink + "Safari/537.36":                     choice.Tried,
		"Mozilla/5.0 (X11; Linux armv7l)" + blink + "Safari/537.36 OPR/46.0 OMI/4.2":             choice.Untried,
		"Mozilla/5.0 (Windows NT 10.0; Win64; x64; Xbox)" + blink + "Safari/537.36 Edg/150.0":    choice.Untried,
		"": choice.Untried, "Lavf/61.7.100": choice.Recorder, "curl/8.5.0": choice.Recorder,
	} {
		if got := new(Rules).ClassOf(userAgent); got != want {
			t.Errorf("%q: %d, want %d", userAgent, got, want)
		}
	}
}

func TestFamilies(t *testing.T) {
	for userAgent, want := range map[string]playback.Family{
		"app/1 (Linux;Android 14) AndroidXMedia3/1.11.0": playback.Media3,
		"app/1 (Linux;Android 9) ExoPlayerLib/2.18.1":    playback.Media3,
		"Mozilla/5.0 (Linux; Android 10; K) AppleWebKit/537.36 (KHTML, " +
			"like Gecko) Chrome/150.0.0.0 Mobile Safari/537.36": playback.Web,
		"Mozilla/5.0 (Web0S; Linux/SmartTV) AppleWebKit/537.36 " +
			"(KHTML, like Gecko) Chrome/94.0 Safari/537.36": playback.Unknown,
		"AppleCoreMedia/1.0.0.22A3354 (iPhone; U; CPU OS 18_0 like Mac OS X; en_us)": playback.Unknown,
		"": playback.Unknown,
	} {
		if got := FamilyOf(userAgent); got != want {
			t.Errorf("%q: %d, want %d", userAgent, got, want)
		}
	}
}

func TestPlayerThatAsksAgainOnANewConnectionStaysOneViewer(t *testing.T) {
	for name, back := range map[string]int{
		"its last segment, as Shaka does":    0,
		"from further back, as dash.js does": 3,
	} {
		for _, closes := range []bool{true, false} {
			h, on := newCohort(), &line{}
			h.client.NoteManifest(&catalog.Title{Audience: 1}, Listing{}, time.Now())
			first, _ := follow(h, on, 0, 100, false)
			for number, kbps := 1, 100.0; number < 20; number++ {
				follow(h, on, number, kbps, false)
				if number%5 == 0 && kbps < 1000 {
					on.closed, on, kbps, number = closes, &line{}, 2*kbps, number-back
				}
				if v, _ := follow(h, on, number, kbps, false); v != first {
					t.Fatalf("%s, closing %t: segment %d is of %s", name, closes, number, v.ID)
				}
			}
			h.client.NoteManifest(&catalog.Title{Audience: 1}, Listing{}, time.Now())
			if v, _ := follow(h, &line{}, 0, 100, false); v == first {
				t.Errorf("%s: a newcomer was taken for it", name)
			}
		}
	}
}

// hls.js does this at its start, when Chromium has two connections open.
func TestPlayerThatGivesARequestUpAndRepeatsItOnItsFirstConnectionStaysOneViewer(t *testing.T) {
	h, first, second := newCohort(), &line{}, &line{}
	v, _ := follow(h, first, 0, 235, false)
	follow(h, second, 1, 235, false)
	v.unfinished.Store(true)
	second.closed = true
	again, _ := follow(h, first, 1, 235, false)
	if next, _ := follow(h, &line{}, 2, 560, false); again != v || next != v || h.countPlaybacks() != 1 {
		t.Errorf("it is %s, and then %s", again.ID, next.ID)
	}
}

// Shaka does this, and its new connection may be there before the old one has closed.
func TestTheFirstSegmentIsAskedForAgainOnlyIfNoNewcomerIsExpected(t *testing.T) {
	for _, kbps := range []float64{560, 3000} {
		for loads, wantSame := range map[int]bool{1: true, 2: false} {
			h := newCohort()
			for range loads {
				h.client.NoteManifest(&catalog.Title{Audience: 1}, Listing{}, time.Now())
			}
			first, _ := follow(h, &line{}, 0, 1050, false)
			first.unfinished.Store(kbps < 1050)
			if v, unclear := follow(h, &line{}, 0, kbps, false); (v == first) != wantSame || unclear != wantSame {
				t.Errorf("%g kbit/s after %d manifests is of %s, unclear %t", kbps, loads, v.ID, unclear)
			}
		}
	}
}

func TestARepeatIsClaimedByWhoHasJustAskedForItAndNotByWhoIsFurtherOn(t *testing.T) {
	client := NewRegistry("").Client(Device{})
	claims := map[int]float64{}
	for i, last := range []int{36, 42} { // the second has loaded its manifest later, which would break a tie
		title := &catalog.Title{Audience: uint64(last)}
		client.NoteManifest(title, Listing{}, time.Unix(int64(i), 0))
		follow(client.Cohort(title.Audience), &line{}, last, 560, false)
		m := catalog.Match{Rendition: &catalog.Rendition{Set: &catalog.Set{Title: title}}}
		claims[last] = client.Claim(&m, &Ask{
			Line:        &line{},
			PositionSec: 2 * 36,
			DurationSec: 2,
			Kbps:        1750,
			At:          time.Unix(1, 0),
		})
	}
	if claims[36] <= claims[42] || claims[42] < 1 {
		t.Errorf("claims by the last segment: %v", claims)
	}
}
