package backhaul

import (
	"cmp"
	"math"
	"slices"
)

// A Report is the link as an operator sees it. docs/admin.md describes its JSON.
type Report struct {
	Estimate
	// Connections are those that carry a request now, and Fetches the objects that they are for.
	Connections int `json:"connections"`
	Fetches     int `json:"fetches"`
	// Origins are those from which video has been fetched in the last five minutes.
	Origins []OriginReport `json:"origins"`
}

// An OriginReport says how fast one connection to an origin is.
type OriginReport struct {
	Address      string  `json:"address"`
	RoundTripSec float64 `json:"round_trip_s"`
	// WaitSec is the time to a first byte. Behind a proxy it is all that shows how far the origin is.
	WaitSec float64 `json:"wait_s"`
	// ConnectionMbps is the most that one connection carries while the link has room, or 0 if no limit has been seen.
	ConnectionMbps float64 `json:"connection_mbps"`
	// LimitedBy is set if that is too slow for the video, although the link could carry more.
	LimitedBy Limit `json:"limited_by,omitempty"`
}

// A Limit is what keeps a connection slow.
type Limit string

// The limits.
const (
	ByLoss   Limit = "loss"
	ByOrigin Limit = "origin"
)

// Report describes the link and its origins.
func (l *Link) Report() Report {
	const recentSec = 300
	l.mu.Lock()
	defer l.mu.Unlock()
	report := Report{Estimate: l.Estimate(), Connections: len(l.active), Origins: []OriginReport{}}
	for _, count := range l.transfers {
		report.Fetches += count
	}
	for _, address := range l.paths.Keys() {
		if p, ok := l.paths.Get(address); ok && p.usedSec > 0 && l.nowSec()-p.usedSec < recentSec {
			report.Origins = append(report.Origins, p.report(report.Estimate))
		}
	}
	slices.SortFunc(report.Origins, func(a, b OriginReport) int { return cmp.Compare(a.Address, b.Address) })
	return report
}

func (p *Path) report(e Estimate) OriginReport {
	flow := p.meter.flow(p.roundTripSec)
	flow.LossShare = e.LossShare
	report := OriginReport{Address: p.address, RoundTripSec: p.roundTripSec, WaitSec: flow.WaitSec}
	mbps, limit := flow.LossLimitMbps(), ByLoss
	// Loss also shows in the measured time, so the origin is blamed only if it is clearly the slower.
	if measuredMbps := 1 / (flow.SecPerByte * bytesPerMbit); 2*measuredMbps < mbps {
		mbps, limit = measuredMbps, ByOrigin
	}
	if math.IsInf(mbps, 1) {
		return report
	}
	report.ConnectionMbps = mbps
	// A full link loses packets too, but only as many as it takes to give each of a few connections its share.
	const manyConnections = 8
	linkIsLimit := e.Shared || (e.CapacityMbps > 0 && mbps*rateTolerance > e.CapacityMbps) ||
		(e.IsBusy() && mbps*manyConnections > e.CapacityMbps)
	if mbps < p.ampleMbps && !linkIsLimit {
		report.LimitedBy = limit
	}
	return report
}
