package site

import (
	"math"

	"github.com/nearhit/nearhit/internal/backhaul"
)

// A usualCapacity is what the backhaul has lately had for viewers. A manifest binds a whole viewing, so the plan must
// not follow every swing of a link whose rate varies.
type usualCapacity struct {
	kbps    float64
	seenSec float64
	shared  bool
}

// follow takes the link's present state, once for each update. It returns 0 while no limit is known.
func (c *usualCapacity) follow(link backhaul.Estimate) (kbps float64) {
	const capacityMemorySec = 600
	kbps = 1e3 * link.AvailableMbps()
	if kbps == 0 || c.kbps == 0 || link.Shared != c.shared {
		*c = usualCapacity{kbps: kbps, shared: link.Shared}
		return kbps
	}
	c.seenSec = min(c.seenSec+IntervalSec, capacityMemorySec)
	c.kbps *= math.Pow(kbps/c.kbps, IntervalSec/c.seenSec)
	return c.kbps
}
