package filler

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/decide/filling"
)

// A budget counts the bytes of one day or month. Its file is always ahead of them, so that no crash can forget any.
type budget struct {
	path       string
	spentBytes int64
	saved      savedBudget
	seenSec    float64
}

type savedBudget struct {
	FormatVersion int     `json:"format_version"`
	Period        string  `json:"period"` // a date or a month
	ReservedBytes int64   `json:"reserved_bytes"`
	RanSec        float64 `json:"ran_s"` // for how long the edge has run in it
}

// load takes a damaged file to mean that this period's bytes are spent.
func (b *budget) load(rules *filling.Rules, nowSec float64) {
	text, err := os.ReadFile(b.path)
	if !errors.Is(err, fs.ErrNotExist) && json.Unmarshal(text, &b.saved) != nil {
		b.saved = savedBudget{Period: periodAt(rules, nowSec), ReservedBytes: rules.BudgetBytes}
	}
	b.spentBytes, b.seenSec = b.saved.ReservedBytes, nowSec
}

func periodAt(rules *filling.Rules, sec float64) string {
	if rules.Monthly {
		return time.Unix(int64(sec), 0).Format("2006-01")
	}
	return time.Unix(int64(sec), 0).Format(time.DateOnly)
}

// reserve reports whether so many more bytes may be fetched. nowSec must be steady. A period ends with a later date or,
// since the clock may have been ahead when it began, once the edge has run for its whole length.
func (b *budget) reserve(rules *filling.Rules, sizeBytes int64, nowSec float64) (bool, error) {
	const shares, saveEverySec = 50, 3600
	next := b.saved
	next.FormatVersion, next.RanSec = 1, next.RanSec+nowSec-b.seenSec
	period := periodAt(rules, nowSec)
	if period > next.Period[:min(len(period), len(next.Period))] || next.RanSec > rules.PeriodSec()+3600 {
		next.Period = period
		next.ReservedBytes = 0
		next.RanSec = 0
		b.spentBytes = 0
	}
	fits := rules.BudgetBytes == 0 || b.spentBytes+sizeBytes <= rules.BudgetBytes
	if fits && rules.BudgetBytes > 0 && b.spentBytes+sizeBytes > next.ReservedBytes {
		next.ReservedBytes = min(rules.BudgetBytes, b.spentBytes+sizeBytes+rules.BudgetBytes/shares)
	}
	if next.Period == b.saved.Period && next.ReservedBytes == b.saved.ReservedBytes && nowSec-b.seenSec < saveEverySec {
		return fits, nil
	}
	text, _ := json.Marshal(next) // numbers and a string
	if err := atomicfile.WritePrivate(b.path, text); err != nil {
		return false, err
	}
	b.saved, b.seenSec = next, nowSec
	return fits, nil
}
