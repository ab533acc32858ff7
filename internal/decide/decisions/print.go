package decisions

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

// A Printer writes rows as a table, as JSON lines or as CSV.
type Printer[Row any] struct {
	w       io.Writer
	format  string
	columns []column[Row]
	started bool
}

type column[Row any] struct {
	name    string
	inTable bool
	text    func(Row) string  // from outside: it must stay text
	number  func(Row) float64 // if text is nil
}

// RecordPrinter returns a printer for the format table, json or csv.
func RecordPrinter(w io.Writer, format string) *Printer[*Record] {
	type c = column[*Record]
	return &Printer[*Record]{w: w, format: format, columns: []c{
		{"id", true, func(r *Record) string { return strconv.FormatInt(r.ID, 10) }, nil},
		{"time", true, func(r *Record) string { return r.Time.Format(time.RFC3339) }, nil},
		{"request_id", false, func(r *Record) string { return r.RequestID }, nil},
		{"viewer", true, func(r *Record) string { return r.Viewer }, nil},
		{"group", false, func(r *Record) string { return r.Group }, nil},
		{"title", true, func(r *Record) string { return r.Title }, nil},
		{"segment", false, func(r *Record) string { return r.Segment }, nil},
		{"position_s", true, nil, func(r *Record) float64 { return r.PositionSec }},
		{"action", true, func(r *Record) string { return string(r.Action) }, nil},
		{"requested_kbps", true, nil, func(r *Record) float64 { return r.RequestedKbps }},
		{"served_kbps", true, nil, func(r *Record) float64 { return r.ServedKbps }},
		{"buffer_s", true, nil, func(r *Record) float64 { return r.BufferSec }},
		{"policy", false, func(r *Record) string { return r.Policy }, nil},
		{"model", false, func(r *Record) string { return r.Model }, nil},
		{"bytes", false, nil, func(r *Record) float64 { return float64(r.Outcome.Bytes) }},
		{"duration_s", false, nil, func(r *Record) float64 { return r.Outcome.Seconds }},
		{"complete", false, func(r *Record) string { return strconv.FormatBool(r.Outcome.Complete) }, nil},
		{"stall_s", false, nil, func(r *Record) float64 { return r.Outcome.StallSec }},
		{"qoe", true, nil, func(r *Record) float64 { return r.Outcome.QoE }},
		{"reward", false, nil, func(r *Record) float64 { return r.Outcome.Reward }},
		{"source", false, func(r *Record) string { return r.Source }, nil},
		{"edge", false, func(r *Record) string { return r.Edge }, nil},
		{"reason", true, func(r *Record) string { return r.Reason }, nil},
		{"fetch", false, func(r *Record) string { return r.Fetch }, nil},
		{"fetched_bytes", false, nil, func(r *Record) float64 { return float64(r.BackhaulBytes()) }},
		{"not_stored", false, func(r *Record) string { return r.NotStored }, nil},
		{"bound_by", false, func(r *Record) string { return strings.Join(r.BoundBy, " ") }, nil},
	}}
}

// SummaryPrinter is RecordPrinter for summaries.
func SummaryPrinter(w io.Writer, format string) *Printer[*Summary] {
	type c = column[*Summary]
	return &Printer[*Summary]{w: w, format: format, columns: []c{
		{"key", true, func(s *Summary) string { return s.Key }, nil},
		{"viewers", true, nil, func(s *Summary) float64 { return float64(s.Viewers) }},
		{"segments", true, nil, func(s *Summary) float64 { return float64(s.Segments) }},
		{"hits", true, nil, func(s *Summary) float64 { return float64(s.Hits) }},
		{"virtual", true, nil, func(s *Summary) float64 { return float64(s.Virtual) }},
		{"fetches", true, nil, func(s *Summary) float64 { return float64(s.Fetches) }},
		{"would_substitute", true, nil, func(s *Summary) float64 { return float64(s.WouldSubstitute) }},
		{"fetched_bytes", true, nil, func(s *Summary) float64 { return float64(s.FetchedBytes) }},
		{"sparable_bytes", true, nil, func(s *Summary) float64 { return float64(s.SparableBytes) }},
		{"mean_kbps", true, nil, func(s *Summary) float64 { return s.MeanKbps }},
		{"stall_s", true, nil, func(s *Summary) float64 { return s.StallSec }},
		{"qoe", true, nil, func(s *Summary) float64 { return s.QoE }},
		{"qoe_ci95", true, nil, func(s *Summary) float64 { return s.QoEInterval }},
		{"joined", false, nil, func(s *Summary) float64 { return float64(s.Joined) }},
	}}
}

// Print writes rows, after the headings on the first call.
func (p *Printer[Row]) Print(rows []Row) error {
	if p.format == "json" {
		encoder := json.NewEncoder(p.w)
		for _, row := range rows {
			if err := encoder.Encode(row); err != nil {
				return err
			}
		}
		return nil
	}
	var lines [][]string
	if !p.started {
		lines = append(lines, p.cells(func(c column[Row]) string { return c.name }))
	}
	p.started = true
	for _, row := range rows {
		lines = append(lines, p.cells(func(c column[Row]) string { return p.cell(c, row) }))
	}
	if p.format == "csv" {
		return csv.NewWriter(p.w).WriteAll(lines)
	}
	table := tabwriter.NewWriter(p.w, 0, 0, 2, ' ', 0)
	for _, line := range lines {
		_, _ = fmt.Fprintln(table, strings.Join(line, "\t")) // Flush reports it
	}
	return table.Flush()
}

func (p *Printer[Row]) cells(of func(column[Row]) string) (cells []string) {
	for _, c := range p.columns {
		if c.inTable || p.format == "csv" {
			cells = append(cells, of(c))
		}
	}
	return cells
}

func (p *Printer[Row]) cell(c column[Row], row Row) string {
	switch {
	case c.text == nil && p.format == "csv":
		return strconv.FormatFloat(c.number(row), 'f', -1, 64)
	case c.text == nil:
		return strings.TrimSuffix(strconv.FormatFloat(c.number(row), 'f', 2, 64), ".00")
	case p.format != "csv":
		return textfile.Printable(c.text(row))
	case strings.IndexAny(strings.TrimLeft(c.text(row), " "), "=+-@\t\r") == 0:
		return "'" + c.text(row) // or a spreadsheet would run it as a formula
	}
	return c.text(row)
}
