package filler

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/decide/filling"
)

func TestBudgetHoldsAcrossRestartsAndClockChanges(t *testing.T) {
	const hourSec, daySec, noonSec = 3600, 86400, 1.8e9
	rules, path := &filling.Rules{On: true, BudgetBytes: 1000}, filepath.Join(t.TempDir(), "fill.json")
	for _, run := range []struct {
		name                  string
		fromSec, forSec       float64
		leastBytes, mostBytes int64
	}{
		{"the first", noonSec, 0, 1000, 1000},
		{"a restart", noonSec + 60, 0, 0, 0},
		{"a clock that is behind", noonSec - 3*daySec, 0, 0, 0},
		{"the next day", noonSec + daySec, 0, 1000, 1000},
		{"a clock that is ahead", noonSec + 365*daySec, 0, 0, 1000},
		{"the right clock", noonSec + daySec, hourSec, 0, 0},
		{"a day of running since", noonSec + daySec, daySec + 2*hourSec, 1000, 2000},
	} {
		b, gotBytes := budget{path: path}, int64(0)
		b.load(rules, run.fromSec)
		for sec := run.fromSec; sec <= run.fromSec+run.forSec; sec += hourSec {
			for fits, _ := b.reserve(rules, 100, sec); fits; fits, _ = b.reserve(rules, 100, sec) {
				b.spentBytes, gotBytes = b.spentBytes+100, gotBytes+100
			}
		}
		if gotBytes < run.leastBytes || gotBytes > run.mostBytes {
			t.Errorf("%s: %d bytes", run.name, gotBytes)
		}
	}
}

func FuzzParseList(f *testing.F) {
	f.Add("# lessons\n /a/m.mpd \n\"http://origin/b.m3u8\"\n")
	f.Fuzz(func(t *testing.T, text string) {
		targets, _ := parseList([]byte(text))
		for _, target := range targets {
			if !strings.Contains(target, "/") || strings.Contains(target, "\n") {
				t.Errorf("%q is taken for a manifest", target)
			}
		}
	})
}
