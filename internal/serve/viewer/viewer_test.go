package viewer

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/catalog"
)

func TestRecallIsCertainOnlyOfOneAnswer(t *testing.T) {
	var v Cohort
	a, b := store.KeyOf("a"), store.KeyOf("b")
	v.Remember(Answer{Key: a})
	v.Remember(Answer{Key: b})
	v.Remember(Answer{Key: a})
	if _, found, certain := v.Recall(a); !found || !certain || v.Substituted() {
		t.Errorf("two equal answers: found %t, certain %t", found, certain)
	}
	v.Remember(Answer{Key: a, Kbps: 100, URL: "other"})
	if last, _, certain := v.Recall(a); certain || !last.IsVirtual() || !v.Substituted() {
		t.Errorf("two different answers: %+v, certain %t", last, certain)
	}
	for range 16 {
		v.Remember(Answer{Key: b})
	}
	if _, found, _ := v.Recall(a); found {
		t.Error("an old answer is still there")
	}
}

func TestNamesDependOnTheSaltAndHideTheAddress(t *testing.T) {
	names := func(salt string) (id, address string) {
		c := NewRegistry(salt).Client(Device{Address: netip.MustParseAddr("192.0.2.7"), UserAgent: "player"})
		return c.Cohort(1).id, c.Standing(&Rules{}).Address
	}
	id, address := names("a")
	restartedID, _ := names("a")
	otherID, otherAddress := names("b")
	if id != restartedID || id == otherID || address == otherAddress || strings.Contains(address, "192.") {
		t.Errorf("got %s at %s, then %s, and elsewhere %s at %s", id, address, restartedID, otherID, otherAddress)
	}
}

func TestManifestWithoutCMCDCountsForTheSessionThatFollows(t *testing.T) {
	r, title := NewRegistry(""), &catalog.Title{ID: 7, Audience: 8}
	r.Client(Device{UserAgent: "player"}).NoteManifest(title, Listing{Query: "a=b"}, time.Now())
	session := r.Client(Device{UserAgent: "player", SessionID: "s"})
	if got := session.Loaded(); !slices.Equal(got, []uint64{7}) || session.Listing(title).Query != "a=b" {
		t.Errorf("got %v and %+v", got, session.Listing(title))
	}
	if got := r.Client(Device{UserAgent: "another"}).Loaded(); got != nil {
		t.Errorf("another player has loaded %v", got)
	}
}

func TestClientThatWatchesEverythingStaysBounded(t *testing.T) {
	c := NewRegistry("").Client(Device{})
	for id := range uint64(3 * maxTitles) {
		c.NoteManifest(&catalog.Title{ID: id, Audience: id}, Listing{}, time.Now())
		c.Cohort(id).Follow(&Ask{DurationSec: 2})
	}
	if len(c.cohorts) != maxTitles || len(c.listings) != maxTitles || c.weight.Load() != 2*maxTitles {
		t.Errorf("%d households and %d listings weigh %d", len(c.cohorts), len(c.listings), c.weight.Load())
	}
}

func TestViewerIsSightedAtItsThirdSegmentAndThenOnceAMinute(t *testing.T) {
	v, start := &Viewer{}, time.Now()
	var sightedSec []int
	for sec := 0; sec < 150; sec += 10 {
		v.NoteRequest(100)
		if v.IsNewlySettled(start.Add(time.Duration(sec) * time.Second)) {
			sightedSec = append(sightedSec, sec)
		}
	}
	if !slices.Equal(sightedSec, []int{20, 80, 140}) {
		t.Errorf("got %v", sightedSec)
	}
}
