package eval

import (
	"encoding/csv"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"github.com/nearhit/nearhit/internal/lab/player"
	"github.com/nearhit/nearhit/internal/lab/sim"
)

// Raw writes the segments and the viewings of runs as CSV. The rows of runs that go on at once are mixed.
type Raw struct {
	mu                 sync.Mutex
	files              []*os.File
	segments, viewings *csv.Writer
}

// NewRaw makes segments.csv and viewings.csv in dir.
func NewRaw(dir string) (*Raw, error) {
	r, err := &Raw{}, os.MkdirAll(dir, 0o750)
	open := func(name, columns string) *csv.Writer {
		file, openErr := os.Create(filepath.Join(dir, name))
		r.files, err = append(r.files, file), errors.Join(err, openErr)
		w := csv.NewWriter(file)
		_ = w.Write(strings.Fields("policy seed viewer viewing title " + columns)) // Close reports errors
		return w
	}
	r.segments = open("segments.csv",
		"time_s segment requested_kbps kbps quality variation stall_s qoe action scored correction")
	r.viewings = open("viewings.csv", "start_s segments kbps quality variation stall_s qoe startup_s finished")
	return r, err
}

type viewing struct {
	number, title      int
	startSec, segments float64
	sum                player.Score
}

// follow has a run written. Call end after it.
func (r *Raw) follow(run *sim.Sim, policy string, seed uint64, viewers int) (end func()) {
	open := make([]viewing, viewers)
	write := func(w *csv.Writer, viewer int, numbers []float64, words ...string) {
		row := []string{
			policy, strconv.FormatUint(seed, 10), strconv.Itoa(viewer), strconv.Itoa(open[viewer].number),
			strconv.Itoa(open[viewer].title),
		}
		for _, n := range numbers {
			row = append(row, strconv.FormatFloat(n, 'g', 9, 64))
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		_ = w.Write(append(row, words...))
	}
	finish := func(viewer int, whole bool) {
		v := &open[viewer]
		n, s := v.segments, &v.sum
		if n > 0 {
			write(r.viewings, viewer,
				[]float64{
					v.startSec, n, s.Kbps / n, s.Quality / n, s.Variation / n, s.StallSec / n, s.QoE / n, s.StartupSec,
				}, strconv.FormatBool(whole))
		}
		*v = viewing{number: v.number + 1}
	}
	run.OnArrival = func(a *sim.Arrival) {
		v, s := &open[a.Viewer], &a.Score
		title, segment, requestedKbps := a.Asked()
		if v.segments == 0 {
			v.title, v.startSec = title, a.NowSec()
		}
		if !s.Correction {
			v.segments++
		}
		v.sum = player.Score{
			Kbps: v.sum.Kbps + s.Kbps, Quality: v.sum.Quality + s.Quality, Variation: v.sum.Variation + s.Variation,
			StallSec: v.sum.StallSec + s.StallSec, QoE: v.sum.QoE + s.QoE, StartupSec: v.sum.StartupSec + s.StartupSec,
		}
		write(r.segments, a.Viewer,
			[]float64{a.NowSec(), float64(segment), requestedKbps, s.Kbps, s.Quality, s.Variation, s.StallSec, s.QoE},
			string(a.Decision.Action), strconv.FormatBool(a.IsScored()), strconv.FormatBool(s.Correction))
		if a.Last {
			finish(a.Viewer, true)
		}
	}
	return func() {
		for viewer := range open {
			finish(viewer, false)
		}
	}
}

// Close reports any error in writing.
func (r *Raw) Close() error {
	r.segments.Flush()
	r.viewings.Flush()
	return errors.Join(r.segments.Error(), r.viewings.Error(), r.files[0].Close(), r.files[1].Close())
}
