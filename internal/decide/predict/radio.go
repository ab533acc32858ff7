package predict

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
)

// A Radio is what the base station says of a viewer's link. Any field may be nil.
type Radio struct {
	RSRPDBm      *float64 `json:"rsrp_dbm,omitempty"`
	SINRDB       *float64 `json:"sinr_db,omitempty"`
	MCS          *float64 `json:"mcs,omitempty"` // or the CQI, if the model was trained on that
	DownlinkMbps *float64 `json:"downlink_mbps,omitempty"`
}

func (r *Radio) appendFeatures(row []float64, lastMbps float64) []float64 {
	if r == nil {
		r = &Radio{}
	}
	put := func(value *float64, scale func(float64) float64) {
		if value == nil {
			row = append(row, absent)
		} else {
			row = append(row, clamp(scale(*value)))
		}
	}
	put(r.RSRPDBm, func(v float64) float64 { return (v + 100) / 15 })
	put(r.SINRDB, func(v float64) float64 { return v / 10 })
	put(r.MCS, func(v float64) float64 { return v / 10 })
	put(r.DownlinkMbps, func(v float64) float64 { return logRatio(v, lastMbps) })
	return row
}

// indices are measurements as 3GPP reports them (TS 36.133 and 38.133).
type indices struct{ RSRP, SINR *float64 }

func (i indices) radio(rsrpZeroDBm float64) (r Radio) {
	const sinrZeroDB = -23.5
	if i.RSRP != nil {
		r.RSRPDBm = new(*i.RSRP + rsrpZeroDBm)
	}
	if i.SINR != nil {
		r.SINRDB = new(*i.SINR/2 + sinrZeroDB)
	}
	return r
}

// ParseReport reads plain JSON, or an ETSI MEC 012 measurement notification, and returns whose link it describes.
func ParseReport(body []byte) (netip.Addr, Radio, error) {
	const lteZeroDBm, nrZeroDBm = -141, -157
	var report struct {
		Address string
		Radio

		NotificationType string
		AssociateID      []struct{ Value string }
		indices
		ServCellMeasInfo []struct {
			SCell struct{ MeasQuantityResultsSsbCell, MeasQuantityResultsCsiRsCell indices }
		}
	}
	if err := json.Unmarshal(body, &report); err != nil {
		return netip.Addr{}, Radio{}, fmt.Errorf("not a JSON radio report: %w", err)
	}
	r := report.Radio
	switch {
	case report.NotificationType == "MeasRepUeNotification":
		r = report.radio(lteZeroDBm)
	case report.NotificationType == "NrMeasRepUeNotification" && len(report.ServCellMeasInfo) > 0:
		cell := report.ServCellMeasInfo[0].SCell
		r = cmp.Or(cell.MeasQuantityResultsSsbCell, cell.MeasQuantityResultsCsiRsCell).radio(nrZeroDBm)
	}
	address, _ := netip.ParseAddr(report.Address)
	for i := 0; i < len(report.AssociateID) && !address.IsValid(); i++ {
		address, _ = netip.ParseAddr(report.AssociateID[i].Value)
	}
	outside := func(value *float64, low, high float64) bool { return value != nil && (*value < low || *value > high) }
	switch {
	case !address.IsValid():
		return address, r, errors.New("the report names no IP address; give the viewer's in address or in associateId")
	case r == Radio{}:
		return address, r, errors.New(
			"the report has no measurement; give rsrp_dbm, sinr_db, mcs or downlink_mbps, or a MeasRepUeNotification")
	case outside(r.RSRPDBm, -160, -10), outside(r.SINRDB, -50, 60), outside(r.MCS, 0, 31),
		outside(r.DownlinkMbps, 0, 1e6):
		return address, r, errors.New(
			"a measurement is out of range; plain reports are in dBm and dB, MEC 012 ones in 3GPP report indices")
	}
	return address.Unmap(), r, nil
}
