package viewer

import (
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/decide/predict"
)

// Radios holds what base stations have lately reported of viewers' addresses.
type Radios struct {
	reports *lru.Table[netip.Addr, radioReport]
	any     atomic.Bool // spares most edges the lookup
}

type radioReport struct {
	predict.Radio
	at time.Time
}

// NewRadios returns an empty table.
func NewRadios() *Radios {
	const maxReports = 50_000
	return &Radios{reports: lru.New[netip.Addr, radioReport](maxReports, nil)}
}

// Note takes a report.
func (r *Radios) Note(address netip.Addr, radio predict.Radio) {
	r.reports.Add(address, radioReport{radio, time.Now()}, 1)
	r.any.Store(true)
}

// Of returns the report on an address if it is fresh, or nil.
func (r *Radios) Of(address netip.Addr, now time.Time) *predict.Radio {
	const freshFor = 16 * time.Second
	if !r.any.Load() {
		return nil
	}
	if report, ok := r.reports.Get(address); ok && now.Sub(report.at) < freshFor {
		return &report.Radio
	}
	return nil
}
