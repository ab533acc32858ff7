package backhaul

// socketStats are what the kernel knows of a connection. Times are 0 if they have not been measured.
type socketStats struct {
	leastTripSec float64
	// sendTripSec is the smoothed time in which the origin's kernel has acknowledged the edge's requests.
	sendTripSec float64
	// receiveTripSec is the time from an acknowledgement to the data that echoes it. It includes any pause of the
	// sender.
	receiveTripSec      float64
	packets, outOfOrder uint32 // received
	segmentBytes        int
}

// lastSendTripSec undoes the smoothing of RFC 6298, in which one new sample has a weight of an eighth.
func lastSendTripSec(before, after socketStats) float64 {
	return 8*after.sendTripSec - 7*before.sendTripSec
}
