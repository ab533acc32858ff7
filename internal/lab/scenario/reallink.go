package scenario

import "errors"

// A RealLink is what a backhaul has besides its rate. It counts only if RoundTripSec is above 0; without that, the
// backhaul is ideal.
type RealLink struct {
	RoundTripSec float64 `json:"backhaul_round_trip_s,omitempty"`
	LossShare    float64 `json:"backhaul_loss,omitempty"`    // of the packets towards the edge, at random
	QueueSec     float64 `json:"backhaul_queue_s,omitempty"` // the longest that a packet can wait at the bottleneck
	// OriginLimitMbps is the origin's limit on each response, or 0.
	OriginLimitMbps float64 `json:"origin_limit_mbps,omitempty"`
	// DownloadSec, if set, are the two times between which a bulk download shares the link.
	DownloadSec []float64 `json:"download_s,omitempty"`
}

// IsReal reports whether the backhaul has a round trip, and with it slow start, loss and a queue.
func (l *RealLink) IsReal() bool { return l.RoundTripSec > 0 }

// HasDownload reports whether the bulk download is under way.
func (l *RealLink) HasDownload(nowSec float64) bool {
	return l.DownloadSec != nil && nowSec >= l.DownloadSec[0] && nowSec < l.DownloadSec[1]
}

func (l *RealLink) validate(backhaulMbps float64) error {
	switch d := l.DownloadSec; {
	case d != nil && (len(d) != 2 || !(d[0] >= 0 && d[0] < d[1])):
		return errors.New("download_s must be two rising times, such as [0, 70]")
	case !l.IsReal() && (l.LossShare > 0 || l.QueueSec > 0 || l.OriginLimitMbps > 0 || d != nil):
		return errors.New(
			"backhaul_loss, backhaul_queue_s, origin_limit_mbps and download_s need a backhaul_round_trip_s above 0")
	case l.IsReal() && backhaulMbps == 0:
		return errors.New("backhaul_round_trip_s needs a backhaul_mbps above 0")
	}
	return nil
}
