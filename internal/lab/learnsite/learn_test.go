// The race detector would make these replays ten times as slow. `make test-slow` runs them.
//go:build !race

package learnsite

import (
	"testing"

	"github.com/nearhit/nearhit/internal/decide/models"
)

func TestAColdClassroomDoesBetterOnNewDaysWithItsOwnModel(t *testing.T) {
	site := classroom(5)
	h, err := historyOf(t, site, 6)
	if err != nil {
		t.Fatal(err)
	}
	result, err := h.Learn(t.Context(), Settings{Steps: 2000, OnStep: func() {}})
	if err != nil {
		t.Fatal(err)
	}
	builtin, _ := models.Network(models.Builtin)
	before, _ := site.Play(t.Context(), builtin, 6, 60)
	after, _ := site.Play(t.Context(), result.Model, 6, 60)
	t.Logf("%+v → %+v, by %q", before, after, result.Changes)
	if !result.Wins() || after.QoE < before.QoE+0.03 {
		t.Errorf("it expected %+v → %+v", result.Builtin, result.Learned)
	}
}
