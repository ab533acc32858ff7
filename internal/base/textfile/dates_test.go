package textfile_test

import (
	"math"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

func TestDatesReadAlike(t *testing.T) {
	wantSec := float64(time.Date(2025, 3, 14, 15, 4, 0, 0, time.UTC).Unix())
	for _, cell := range []string{
		"2025-03-14T15:04:00Z", "2025-03-14 16:04:00 +0100", "2025-03-14 10:04:00-05", "2025/3/14 15:04",
		"14.03.2025 15:04:00,000", "14/03/25 15:04",
		"3/14/2025, 3:04:00 PM", "14-Mar-2025 15:04", "March 14, 2025 3:04 p.m.", "Fri, 14 Mar 2025 15:04:00 GMT",
		"Fri Mar 14 15:04:00 UTC 2025",
		"20250314T150400Z", "2025-03-14_15-04-00", "2025-03-14 16:04:00 +0100 CET",
	} {
		d, ok := textfile.ParseDate(cell)
		if !ok || d.DayFirst && d.DayFirstSec != wantSec || d.MonthFirst && d.MonthFirstSec != wantSec {
			t.Errorf("%q: %+v, %v", cell, d, ok)
		}
	}
	for _, cell := range []string{
		"", "12.5", "192.0.2.1", "31/02/2025", "2025-03-14 25:00", "13:00 pm", "March", "1280x720-20",
	} {
		if d, ok := textfile.ParseDate(cell); ok {
			t.Errorf("%q: read as %+v", cell, d)
		}
	}
}

func FuzzParseDate(f *testing.F) {
	f.Add("3/14/2025, 3:04:00.5 PM +01:00")
	f.Add("Fri Mar 14 15:04:00 CET 2025")
	f.Fuzz(func(t *testing.T, cell string) {
		d, ok := textfile.ParseDate(cell)
		if ok && !(math.Abs(d.DayFirstSec)+math.Abs(d.MonthFirstSec) < math.Inf(1) && (d.DayFirst || d.MonthFirst)) {
			t.Errorf("%+v", d)
		}
	})
}
