package filling

import "testing"

func TestHoursMayPassMidnight(t *testing.T) {
	for when, want := range map[string][3]bool{
		"22:00-06:00": {true, false, true},
		"1 – 13:30":   {false, true, false},
		"IDLE":        {true, true, true},
		"off":         {},
		"0-24":        {true, true, true},
	} {
		r, err := Parse(when, "")
		if got := [3]bool{r.Allows(0), r.Allows(13 * 3600), r.Allows(23 * 3600)}; err != nil || got != want {
			t.Errorf("%s: %v, %v", when, got, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("idle", "20 GB / Day")
	f.Add("25:00-06:00", "1TB/week")
	f.Fuzz(func(t *testing.T, when, budget string) {
		r, err := Parse(when, budget)
		if err == nil && (r.BudgetBytes < 0 || r.FromSec >= daySec || (r.BudgetBytes > 0 && !r.On)) {
			t.Errorf("%+v", r)
		}
	})
}
