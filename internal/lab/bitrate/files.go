package bitrate

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/base/textfile"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/lab/player"
	"github.com/nearhit/nearhit/traces"
)

func csvFiles(dir string) (paths []string, err error) {
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		if strings.EqualFold(filepath.Ext(e.Name()), ".csv") && !strings.HasPrefix(e.Name(), ".") {
			paths = append(paths, filepath.Join(dir, e.Name()))
		}
	}
	if err == nil && len(paths) == 0 {
		err = fmt.Errorf("%s has no .csv files", dir)
	}
	return paths, err
}

// FromPlaybackLogs reads a folder of CSV files, one for each playback. The ladder is all the bitrates in them.
func FromPlaybackLogs(dir string) ([]Session, error) {
	paths, err := csvFiles(dir)
	if err != nil {
		return nil, err
	}
	playbacks := make([][]predict.Delivery, len(paths))
	var ladderKbps []float64
	for i, path := range paths {
		if playbacks[i], err = readPlayback(path); err != nil {
			return nil, err
		}
		for _, d := range playbacks[i] {
			ladderKbps = append(ladderKbps, d.RequestedKbps)
		}
	}
	slices.Sort(ladderKbps)
	ladderKbps = slices.Compact(ladderKbps)
	sessions := make([]Session, len(paths))
	for i, deliveries := range playbacks {
		var h predict.History
		for _, d := range deliveries {
			sessions[i].note(&h, ladderKbps, d.RequestedKbps)
			h.Add(d)
		}
	}
	return sessions, nil
}

// readPlayback rebuilds the clock and the buffer, which the logs leave out: a
// player in its steady state waits until its buffer is back at the level it holds.
func readPlayback(path string) (deliveries []predict.Delivery, err error) {
	t, err := textfile.ReadTable(path, "bitrate", "chunk_size", "delivery_time", "player_state")
	if err != nil {
		return nil, err
	}
	var lengthsSec []float64
	for _, row := range t.Rows {
		kbps, kbpsErr := t.Number(row, 0, 1, 1e6)
		kbit, kbitErr := t.Number(row, 1, 0, 1e8)
		sec, secErr := t.Number(row, 2, 0, 1e4)
		if err := errors.Join(kbpsErr, kbitErr, secErr); err != nil {
			return nil, err
		}
		deliveries = append(deliveries, predict.Delivery{
			RequestedKbps: kbps,
			SizeBytes:     int64(kbit * 1e3 / 8),
			Seconds:       sec,
		})
		lengthsSec = append(lengthsSec, kbit/kbps)
	}
	slices.Sort(lengthsSec)
	segmentSec := max(1, 2*math.Round(lengthsSec[len(lengthsSec)/2]/2))
	const heldSec, startUpRows = 18, 3 // as in the logs of Lv et al., whose first rows say steady by mistake
	var clockSec, bufferSec float64
	for i := range deliveries {
		d := &deliveries[i]
		if strings.EqualFold(t.Rows[i].Cells[3], "steady") && i >= startUpRows {
			clockSec, bufferSec = clockSec+max(0, bufferSec-heldSec), heldSec
		}
		clockSec += d.Seconds
		bufferSec = max(0, bufferSec-d.Seconds) + segmentSec
		d.SegmentSec = segmentSec
		d.EndSec = clockSec
		d.BufferSec = bufferSec
	}
	return deliveries, nil
}

// FromRadioTraces plays each kind of player, at the paper's ladder, over each UCC trace in a folder.
// The sessions come twice: with the radio report of the second before each request, and without.
func FromRadioTraces(dir string, seed uint64) (with, without []Session, err error) {
	const segmentSec, roundTripSec, floorMbps, playsPerPlayer = 4, 0.04, 0.4, 3
	ladderKbps := []float64{1000, 2500, 5000, 8000, 16000, 35000}
	paths, err := csvFiles(dir)
	rng := rand.New(rand.NewPCG(seed, 3))
	for _, path := range paths {
		link, traceErr := traces.Load(path, traces.Options{})
		reports, radioErr := readRadio(path)
		if traceErr != nil || radioErr != nil {
			return nil, nil, errors.Join(traceErr, radioErr)
		}
		var heard, deaf Session
		trace := link[0].WithFloor(floorMbps)
		for _, algorithm := range slices.Repeat(player.Algorithms(), playsPerPlayer) {
			var h predict.History
			nowSec := rng.Float64() * 30
			p := player.New(
				player.Config{
					Algorithm:      algorithm,
					LadderKbps:     ladderKbps,
					SegmentSec:     segmentSec,
					StartBufferSec: 12,
					MaxBufferSec:   30,
				}, nowSec)
			for ; nowSec < trace.Seconds(); nowSec += p.WaitSec() {
				rung, radio := p.Request(nowSec), h.Radio
				heard.note(&h, ladderKbps, ladderKbps[rung])
				h.Radio = nil
				deaf.note(&h, ladderKbps, ladderKbps[rung])
				mbit := ladderKbps[rung] / 1e3 * segmentSec * math.Exp(0.2*rng.NormFloat64())
				d := predict.Delivery{
					RequestedKbps: ladderKbps[rung],
					SegmentSec:    segmentSec,
					SizeBytes:     int64(mbit * 1e6 / 8),
					Seconds:       roundTripSec + trace.TransferSec(nowSec, mbit),
				}
				nowSec += d.Seconds
				p.Arrived(0, rung, d.SizeBytes, player.Timing{}, nowSec)
				d.EndSec, d.BufferSec, h.Radio = nowSec, p.BufferSec(), cmp.Or(reports[int(nowSec)], radio)
				h.Add(d)
			}
		}
		with, without = append(with, heard), append(without, deaf)
	}
	return with, without, err
}

// readRadio returns a UCC trace's reports by their second. CQI stands in for the MCS, which the traces lack.
func readRadio(path string) (map[int]*predict.Radio, error) {
	t, err := textfile.ReadTable(path, "timestamp", "rsrp", "snr", "cqi", "dl_bitrate")
	if err != nil {
		return nil, err
	}
	firstSec, _ := t.UnixSec(t.Rows[0], 0) // its error comes again below
	reports := map[int]*predict.Radio{}
	for _, row := range t.Rows {
		sec, err := t.UnixSec(row, 0)
		if err != nil {
			return nil, err
		}
		value := func(column int, scale float64) *float64 {
			if v, ok := textfile.ParseNumber(row.Cells[column]); ok {
				return new(v * scale)
			}
			return nil
		}
		reports[int(sec-firstSec)] = &predict.Radio{
			RSRPDBm:      value(1, 1),
			SINRDB:       value(2, 1),
			MCS:          value(3, 1),
			DownlinkMbps: value(4, 1e-3),
		}
	}
	return reports, nil
}
