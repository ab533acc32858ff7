package logged

import (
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
	if _, err := Report(t.Context(), log, decisions.Filter{}, func(float64) {}); err == nil {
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
	report, err := Report(t.Context(), log, decisions.Filter{}, func(float64) {})
	if err != nil {
		t.Fatal(err)
	}
	page, _ := report.HTML()
	for part, want := range map[string]bool{"2.0 hours at 2000 kbit/s": true, "about 3.0 s an hour": true, "67% of the segments went to devices": true, "secret": false} {
		if strings.Contains(string(page), part) != want {
			t.Errorf("%q is in the page: %t", part, !want)
		}
	}
	if phone := strings.Join(report.Sections[1].Rows[2][:4], " "); phone != "phone 1.0 1000 6.0" {
		t.Errorf("the phones' row is %s", phone)
	}
}
