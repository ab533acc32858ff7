package trial_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/decide/trial"
)

func TestOnlyAClearShortfallTripsTheGuard(t *testing.T) {
	for _, c := range []struct {
		viewers   int
		shortfall float64
		led, want bool
	}{{200, 0.5, false, true}, {200, 0.5, true, false}, {200, 0, false, false}, {200, -1, false, false}, {9, 5, false, false}} {
		var g trial.Guard
		rng := rand.New(rand.NewPCG(1, 1))
		for viewer := range c.viewers {
			control, treated := rng.NormFloat64()/2, rng.NormFloat64()/2-c.shortfall
			for range 5 {
				g.Add(fmt.Sprint(viewer), false, false, control, 0)
				g.Add(fmt.Sprint(viewer), true, c.led, treated, 0)
			}
		}
		if shortfall, worse := g.Worse(time.Now()); worse != c.want {
			t.Errorf("%+v: got %t, at %g", c, worse, shortfall)
		}
	}
}
