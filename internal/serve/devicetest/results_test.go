package devicetest

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"
)

var (
	phone = Device{netip.MustParseAddr("192.0.2.1"), "phone"}
	start = time.Unix(1e9, 0)
)

func TestDevicesThatLookAlikeGetTheWorstOfTheirVerdicts(t *testing.T) {
	for story, want := range map[string]Verdict{
		"":                                    "",
		"a:trying":                            Trying,
		"a:passed":                            Passed,
		"a:passed a:trying":                   Passed,
		"a:passed a:left":                     "",
		"a:passed b:trying":                   Trying,
		"a:passed b:trying b:left":            Passed,
		"a:passed b:failed b:left":            Failed,
		"a:failed a:passed":                   Failed,
		"a:passed 1:plays":                    Passed,
		"a:passed 1:plays 2:plays":            Trying,
		"a:passed b:passed 1:plays 2:plays":   Passed,
		"a:passed 1:plays 2:plays 60s:passes": Passed,
		"a:passed 1:plays 2:strays":           Passed,
		"a:passed 1:plays 2:resumes":          Trying,
		"a:passed 1:plays 2:plays 3:strays 30s:passes 1:plays 3:strays": Trying,
		"a:passed 10m:passes": "",
		"a:failed 10h:passes": Failed,
	} {
		results, now := NewResults(), start
		for step := range strings.FieldsSeq(story) {
			switch who, what, _ := strings.Cut(step, ":"); what {
			case "plays":
				results.NotePlayback(phone, Playback{Viewer: who}, now)
			case "strays":
				results.NotePlayback(phone, Playback{Viewer: who, PositionSec: 8, IsSurplus: true}, now)
			case "resumes":
				results.NotePlayback(phone, Playback{Viewer: who, PositionSec: 500, IsSurplus: true}, now)
			case "passes":
				wait, _ := time.ParseDuration(who)
				now = now.Add(wait)
			default:
				results.Note(phone, "phone", Event{Page: who, Verdict: Verdict(what)}, now)
			}
		}
		if got := results.Verdict(phone, now); got != want {
			t.Errorf("after %q: got %q, want %q", story, got, want)
		}
	}
}

func TestReportsChangeNothingForOtherAddressesOrAgents(t *testing.T) {
	results, stranger := NewResults(), Device{netip.MustParseAddr("192.0.2.2"), "phone"}
	results.Note(phone, "phone", Event{Page: "a", Verdict: Passed}, start)
	results.Note(stranger, "phone", Event{Page: "a", Verdict: Failed}, start)
	for i := range 2 * maxPages {
		results.Note(stranger, "phone", Event{Page: fmt.Sprint(i), Verdict: Passed}, start)
	}
	own, app := results.Verdict(phone, start), results.Verdict(Device{phone.Address, "app"}, start)
	if own != Passed || app != "" {
		t.Errorf("the phone has %q, and an app at its address %q", own, app)
	}
	if got := results.Summary(start).Kinds["phone"]; got != (Count{Passed: 1, Failed: 1}) {
		t.Errorf("counted %+v", got)
	}
}

func TestNativePlayerSharesTheVerdictOfItsPage(t *testing.T) {
	results, native := NewResults(), Device{phone.Address, "AppleCoreMedia"}
	results.Note(phone, "phone", Event{Page: "a", Verdict: Trying}, start)
	results.Note(native, "phone", Event{Page: "a"}, start)
	results.Note(phone, "phone", Event{Page: "a", Verdict: Passed}, start)
	if got := results.Verdict(native, start); got != Passed {
		t.Errorf("got %q", got)
	}
}

func FuzzAnswer(f *testing.F) {
	f.Add("a/report", "passed with MediaSource")
	f.Add("a/1/6.m4s", "")
	f.Fuzz(func(t *testing.T, path, body string) {
		_, event, ok := Card{}.Answer(path, "", []byte(body))
		if ok && event.Verdict == Passed && !strings.HasPrefix(body, "passed") {
			t.Errorf("%q counts as a pass", body)
		}
	})
}

func TestADeviceHasLookalikesWhileAnotherPageIsOpen(t *testing.T) {
	results := NewResults()
	for _, step := range []struct {
		event Event
		want  bool
	}{
		{Event{Page: "a", Verdict: Passed}, false},
		{Event{Page: "b", Verdict: Trying}, true},
		{Event{Page: "b", Verdict: left}, false},
	} {
		results.Note(phone, "Android", step.event, start)
		if got := results.HasLookalikes(phone, start); got != step.want {
			t.Errorf("after %+v: got %v", step.event, got)
		}
	}
}
