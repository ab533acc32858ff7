package backhaul

import (
	"math"
	"testing"

	"pgregory.net/rapid"
)

func TestTheBudgetGoesToTheMostUrgentAndNoneIsLost(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const rounding = 1e-6
		budget := rapid.Float64Range(0, 100).Draw(t, "budget")
		claims := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) *Claim {
			return &Claim{
				Class:  Class(rapid.IntRange(0, int(Idle)).Draw(t, "class")),
				Weight: Weight(rapid.Float64Range(-5, 60).Draw(t, "buffer")),
				Demand: rapid.Float64Range(0, 40).Draw(t, "demand"),
			}
		}), 0, 12).Draw(t, "claims")
		left := Share(budget, claims)
		total := left
		for _, c := range claims {
			total += c.Grant
			if c.Grant > c.Demand+rounding {
				t.Fatalf("%+v gets more than it can use", *c)
			}
			for _, other := range claims {
				wasPassedOver := other.Class > c.Class ||
					(other.Class == c.Class && other.Grant/other.Weight > c.Grant/c.Weight+rounding)
				if c.Grant < c.Demand-rounding && (left > rounding || (other.Grant > rounding && wasPassedOver)) {
					t.Fatalf("%+v is short, beside %+v and %g left over", *c, *other, left)
				}
			}
		}
		if math.Abs(total-budget) > rounding {
			t.Fatalf("%g of %g are accounted for", total, budget)
		}
	})
}
