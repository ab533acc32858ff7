package forecast

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/lab/sheet"
)

// noticeable is the least difference in QoE that counts.
const noticeable = 0.05

// compare returns 1 if the first result is clearly better than the second, −1 if it is clearly worse, and else 0.
func (f *Forecast) compare(first, second int) int {
	lead, interval := f.Results[first].Lead(&f.Results[second])
	if math.Abs(lead) < max(noticeable, interval) {
		return 0
	}
	return int(math.Copysign(1, lead))
}

func (f *Forecast) conclude() {
	const matches = 1.25
	if ratio := f.Results[plain].BitrateKbps / f.LoggedKbps; max(ratio, 1/ratio) > matches {
		f.doubt("the simulated plain cache does not match the log",
			"The simulated plain cache does not match the log, so distrust this forecast. Check --backhaul-mbps, "+
				"--backhaul-round-trip and --backhaul-loss. Small screens and slow Wi-Fi also hold players down.")
	}
	own, base := &f.Results[nearhit], &f.Results[plain]
	sentences := []string{f.verdict(), fmt.Sprintf(
		"In a simulation of this log, nearhit gives %.0f kbit/s where a plain cache gives %.0f, "+
			"and a QoE of %.2f against %.2f.",
		own.BitrateKbps, base.BitrateKbps, own.QoE, base.QoE)}
	if f.compare(trimmed, nearhit) > 0 && f.compare(trimmed, plain) > 0 {
		sentences = append(sentences,
			fmt.Sprintf("A plain cache with a trimmed ladder does better than nearhit, with %.2f.",
				f.Results[trimmed].QoE))
	} else {
		sentences = append(sentences, fmt.Sprintf("A plain cache with the best trimmed ladder gets %.2f.",
			f.Results[trimmed].QoE))
	}
	if r := &f.Results[filled]; f.compare(filled, nearhit) > 0 {
		sentences = append(sentences, fmt.Sprintf(
			"Filling in idle hours raises nearhit's QoE to %.2f, and fetches %s in this time.",
			r.QoE, bytesize.Size(r.FillGBPerDay*1e9*f.scoredSec/(24*3600))))
	}
	f.Conclusion = strings.Join(sentences, " ")
}

func (f *Forecast) verdict() string {
	hasOtherGain := f.compare(trimmed, plain) > 0 || f.compare(filled, plain) > 0
	switch order := f.compare(nearhit, plain); {
	case len(f.doubts) > 0:
		return "This is only a rough figure, and no verdict, because " +
			strings.Join(slices.Compact(f.doubts), ", and ") + "."
	case order > 0:
		return "Viewers would gain."
	case order < 0:
		return "Viewers would do worse than behind a plain cache."
	case hasOtherGain:
		return "With its defaults, nearhit would make no clear difference."
	}
	return "There is nothing to gain here."
}

func (f *Forecast) concludeWithoutViewings(t *Traffic) error {
	files := t.leftOut[asFiles]
	if files == nil {
		return errors.New("no viewing of DASH or HLS video is in the log; " +
			"it needs requests for numbered segments, such as 12.m4s or 12.ts, that were answered with 200 or 206")
	}
	f.Conclusion = fmt.Sprintf(
		"There is no forecast for this log. Its video is %d requests for plain files or byte ranges, with %s, "+
			"and the log does not show their bitrates. nearhit caches such files, "+
			"but a plain file has no other rendition to choose.",
		files.Requests, bytesize.Size(files.SentBytes))
	f.Warnings = append(f.Warnings, files.String())
	return nil
}

// Sheet returns the forecast for people.
func (f *Forecast) Sheet() *sheet.Sheet {
	var leftOut []string
	for _, left := range f.LeftOut {
		leftOut = append(leftOut, left.String())
	}
	sections := []sheet.Section{{Heading: "Warnings", Lines: f.Warnings}}
	if len(f.Results) > 0 {
		match := fmt.Sprintf("Viewers got %.0f kbit/s in the log, and %.0f behind the simulated plain cache.",
			f.LoggedKbps, f.Results[plain].BitrateKbps)
		sections = append(sections, f.resultsSection(), sheet.Section{
			Heading: "How well it matches the log",
			Lines:   []string{match},
		})
	}
	sections = append(sections,
		sheet.Section{Heading: "What is left out", Lines: leftOut}, sheet.Section{
			Heading: "What had to be assumed",
			Lines:   f.Assumptions,
		})
	isEmpty := func(s sheet.Section) bool { return len(s.Lines) == 0 }
	return &sheet.Sheet{
		Title:      "What nearhit would gain here",
		Conclusion: f.Conclusion,
		Sections:   slices.DeleteFunc(sections, isEmpty),
	}
}

func (f *Forecast) resultsSection() sheet.Section {
	s := sheet.Section{Heading: "Simulated"}
	s.Rows = [][]string{{"", "QoE", "kbit/s", "stalled, s a segment", "backhaul in use, Mbit/s", "fetched"}}
	for i, name := range []string{"plain cache", "trimmed ladder", "nearhit", "nearhit with filling"} {
		r := &f.Results[i]
		s.Rows = append(s.Rows, []string{
			name, fmt.Sprintf("%.2f ± %.2f", r.QoE, r.Interval.QoE), fmt.Sprintf("%.0f", r.BitrateKbps),
			fmt.Sprintf("%.3f", r.StallSec), fmt.Sprintf("%.1f", r.BackhaulMbps),
			bytesize.Size(r.BackhaulMbps * 125e3 * f.scoredSec).String(),
		})
	}
	switch {
	case f.compare(nearhit, plain) <= 0:
	case f.NeededMbps == 0:
		s.Lines = append(s.Lines, "A plain cache does not match nearhit with four times the backhaul.")
	default:
		s.Lines = append(s.Lines, fmt.Sprintf("To match nearhit, a plain cache needs about %.3g Mbit/s.", f.NeededMbps))
	}
	s.Lines = append(s.Lines,
		fmt.Sprintf("The trimmed ladder lists %s kbit/s, or each title's nearest rungs. It was chosen with hindsight.",
			listKbps(f.Results[trimmed].LadderKbps)),
		sheet.QoE)
	return s
}
