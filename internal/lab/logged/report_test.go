package logged

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/decide/decisions"
)

func TestReportSumsByDeviceAndNamesNobody(t *testing.T) {
	log, err := decisions.Open(t.TempDir(), decisions.Retention{MaxAge: time.Hour, MaxBytes: 1e7}, slog.Default())
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	if _, err := Report(t.Context(), log, decisions.Filter{}, "the ship", func(float64) {}); err == nil {
		t.Error("an empty log gave a report")
	}
	for _, r := range []decisions.Record{
		{Device: "phone", ServedKbps: 1000, Outcome: decisions.Outcome{Complete: true, StallSec: 6}},
		{Device: "computer", Tried: true, ServedKbps: 3000, Outcome: decisions.Outcome{Complete: true}},
		{Device: "phone", ServedKbps: 9000}, // it never arrived
	} {
		r.Time, r.Viewer, r.Title, r.DurationSec = time.Now(), "secret", "/secret.mpd", 3600
		log.Append(&r, r.Time)
	}
	_ = log.Flush(time.Now())
	report, err := Report(t.Context(), log, decisions.Filter{}, "the ship", func(float64) {})
	if err != nil {
		t.Fatal(err)
	}
	page, _ := report.HTML()
	for part, want := range map[string]bool{
		"2.0 hours at 4333 kbit/s":            true,
		"The edge is the ship":                true,
		"time zone":                           true,
		"quality of experience":               true,
		"about 3.0 s an hour":                 true,
		"67% of the segments went to devices": true,
		"secret":                              false,
	} {
		if strings.Contains(string(page), part) != want {
			t.Errorf("%q is in the page: %t", part, !want)
		}
	}
	groups, _ := decisions.Summarise(t.Context(), log, decisions.Filter{}, "device", 0)
	want := fmt.Sprintf("phone 1.0 hours %d %.0f %.2f 6.0", groups[1].Segments, groups[1].MeanKbps, groups[1].QoE)
	if phone := strings.Join(report.Sections[2].Rows[2][:6], " "); phone != want {
		t.Errorf("the phones' row is %s, want %s", phone, want)
	}
}
