package cli

import (
	"fmt"
	"maps"
	"slices"

	"github.com/nearhit/nearhit/internal/base/textfile"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/traces"
)

// UnitFlags settle the units and columns that a trace file leaves open.
type UnitFlags struct {
	RateUnit   string `help:"Unit of rates in files that name none: bps, kbps, mbps, gbps, B/s, kB/s or MB/s." placeholder:"UNIT"`
	TimeUnit   string `help:"Unit of times in files that name none: ns, us, ms, s, min, h, or d for a spreadsheet's days." placeholder:"UNIT"`
	RateColumn string `help:"Column of a trace file that holds the rate, where several could." placeholder:"NAME"`
	TimeColumn string `help:"Column of a trace file that holds the time, where several could." placeholder:"NAME"`
	LinkColumn string `help:"Column of a trace file that tells links apart, or none if all rows are of one link." placeholder:"NAME"`
	DateOrder  string `help:"Order of dates like 01/02/2024 in a trace file: dmy or mdy." placeholder:"ORDER"`
}

// Load reads the traces at path, and says what it passed over and which units it assumed.
func (f UnitFlags) Load(console Console, path string) ([]*traces.Trace, error) {
	var skipped, notes []string
	found, err := traces.Load(path, traces.Options{
		RateUnit: f.RateUnit, TimeUnit: f.TimeUnit, DateOrder: f.DateOrder,
		RateColumn: f.RateColumn, TimeColumn: f.TimeColumn, LinkColumn: f.LinkColumn,
		Skipped: func(path string) { skipped = append(skipped, fmt.Sprintf("skipped %q: not a trace", path)) },
		Noted:   func(note string) { notes = append(notes, textfile.Printable(note)) },
	})
	noteSome(console, skipped, "skipped %d more files")
	noteSome(console, notes, "and %d more notes like these")
	noteAssumed(console, found)
	return found, err
}

// LoadFor is Load before a simulation. It also gives the mean rate, and warns
// of traces far from the scenarios' ladders, or without any from that of "paper".
func (f UnitFlags) LoadFor(console Console, path string, scenarios ...scenario.Scenario) ([]*traces.Trace, error) {
	found, err := f.Load(console, path)
	if err != nil {
		return nil, err
	}
	console.Notef("read %s with a mean of %.4g Mbit/s", countTraces(found), meanMbps(found))
	if len(scenarios) == 0 {
		paper, _ := scenario.Reference("paper")
		scenarios = append(scenarios, paper)
	}
	far := slices.DeleteFunc(slices.Clone(found), func(t *traces.Trace) bool {
		return slices.ContainsFunc(scenarios, func(s scenario.Scenario) bool { return isNearLadder(t, s) })
	})
	if len(far) > 0 {
		ladderKbps := scenarios[0].LadderKbps
		console.Notef("warning: the ladder runs from %g to %g Mbit/s, "+
			"far from %s such as %q with a mean of %.4g Mbit/s; "+
			"if the unit is wrong, pass --rate-unit or mend the header",
			ladderKbps[0]/1e3, ladderKbps[len(ladderKbps)-1]/1e3, countTraces(far), far[0].Name, far[0].MeanMbps())
	}
	return found, nil
}

// isNearLadder is false for a rate that is off by a unit's factor of 1000.
func isNearLadder(t *traces.Trace, s scenario.Scenario) bool {
	const farFactor = 30
	meanKbps := t.MeanMbps() * s.RateScale * 1e3
	return meanKbps >= s.LadderKbps[0]/farFactor && meanKbps <= s.LadderKbps[len(s.LadderKbps)-1]*farFactor
}

func noteSome(console Console, notes []string, restFormat string) {
	const maxShown = 5
	for _, note := range notes[:min(len(notes), maxShown)] {
		console.Notef("%s", note)
	}
	if len(notes) > maxShown {
		console.Notef(restFormat, len(notes)-maxShown)
	}
}

func noteAssumed(console Console, all []*traces.Trace) {
	byUnits := map[string][]*traces.Trace{}
	for _, t := range all {
		if t.Assumed != "" {
			byUnits[t.Assumed] = append(byUnits[t.Assumed], t)
		}
	}
	for _, units := range slices.Sorted(maps.Keys(byUnits)) {
		console.Notef("assumed %s for %s (mean %.4g Mbit/s); --time-unit and --rate-unit set other units",
			units, countTraces(byUnits[units]), meanMbps(byUnits[units]))
	}
}

func countTraces(all []*traces.Trace) string {
	if len(all) == 1 {
		return "1 trace"
	}
	return fmt.Sprintf("%d traces", len(all))
}

func meanMbps(all []*traces.Trace) (mbps float64) {
	for _, t := range all {
		mbps += t.MeanMbps() / float64(len(all))
	}
	return mbps
}
