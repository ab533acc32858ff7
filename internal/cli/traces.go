package cli

import "github.com/nearhit/nearhit/traces"

// UnitFlags settle the units that a trace file leaves open.
type UnitFlags struct {
	RateUnit string `help:"Unit of rates in files that name none: bps, kbps, mbps, gbps, B/s, kB/s or MB/s." placeholder:"UNIT"`
	TimeUnit string `help:"Unit of times in files that name none: s or ms." placeholder:"UNIT"`
}

// Load reads the traces at path, and says which files it passed over.
func (f UnitFlags) Load(console Console, path string) ([]*traces.Trace, error) {
	const maxNamed = 5
	skipped := 0
	found, err := traces.Load(path, traces.Options{RateUnit: f.RateUnit, TimeUnit: f.TimeUnit, Skipped: func(path string) {
		skipped++
		if skipped <= maxNamed {
			console.Notef("skipped %q: not a trace", path)
		}
	}})
	if skipped > maxNamed {
		console.Notef("skipped %d more files", skipped-maxNamed)
	}
	return found, err
}
