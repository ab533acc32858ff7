package viewer

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/cache/store"
)

func TestRecallIsCertainOnlyOfOneAnswer(t *testing.T) {
	var v Household
	a, b := store.KeyOf("a"), store.KeyOf("b")
	v.Remember(Answer{Key: a})
	v.Remember(Answer{Key: b})
	v.Remember(Answer{Key: a})
	if _, found, certain := v.Recall(a); !found || !certain || v.Substituted.Load() {
		t.Errorf("two equal answers: found %t, certain %t", found, certain)
	}
	v.Remember(Answer{Key: a, Kbps: 100, URL: "other"})
	if last, _, certain := v.Recall(a); certain || !last.IsVirtual() || !v.Substituted.Load() {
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
	client, rules := Client{Address: netip.MustParseAddr("192.0.2.7"), UserAgent: "player"}, &Rules{Split: 1}
	first, restarted, other := NewRegistry("a").Find(client, 1, rules), NewRegistry("a").Find(client, 1, rules), NewRegistry("b").Find(client, 1, rules)
	if first.id != restarted.id || first.id == other.id || first.Address == other.Address || strings.Contains(first.Address, "192.") {
		t.Errorf("got %s at %s, then %s, and elsewhere %s at %s", first.id, first.Address, restarted.id, other.id, other.Address)
	}
}

func TestManifestWithoutCMCDCountsForTheSessionThatFollows(t *testing.T) {
	r, client := NewRegistry(""), Client{UserAgent: "player"}
	r.NoteLoaded(client, 7)
	client.SessionID = "s"
	if got := r.Loaded(client); !slices.Equal(got, []uint64{7}) {
		t.Errorf("got %v", got)
	}
	if got := r.Loaded(Client{UserAgent: "another"}); got != nil {
		t.Errorf("another player has loaded %v", got)
	}
}
