package traces

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

// A link is what a file says about one connection.
type link struct {
	name    string // such as "viewer=a"; empty if the file has no other
	samples []Sample
}

// contents are what a parser made of a file.
type contents struct {
	format  string
	links   []link
	assumed []string
}

// Read reads one trace of at most 64 MiB. It refuses a file of several links; [ReadAll] takes those.
func Read(r io.Reader, opts Options) (*Trace, error) {
	found, err := ReadAll(r, opts)
	if err != nil {
		return nil, err
	}
	if len(found) > 1 {
		return nil, fmt.Errorf("it holds %d links, such as %q and %q; read it with ReadAll or Load",
			len(found), found[0].Name, found[1].Name)
	}
	return found[0], nil
}

// ReadAll reads a file of at most 64 MiB, and returns a trace for each link in
// it. If there are several, their names say which is which, such as "viewer=a".
func ReadAll(r io.Reader, opts Options) ([]*Trace, error) {
	text, err := textfile.Read(r, maxFileBytes)
	if errors.Is(err, textfile.ErrBinary) {
		return nil, fmt.Errorf("%w: it is not text; unpack an archive, or save a table as CSV in UTF-8", ErrNotATrace)
	}
	if errors.Is(err, textfile.ErrTooLarge) {
		return nil, fmt.Errorf("%w; keep its header and the rows you need, for example with `head -n 200000`", err)
	}
	if err != nil {
		return nil, err
	}
	parse := parseTable
	if trimmed := bytes.TrimSpace(text); len(trimmed) > 0 && (trimmed[0] == '[' || trimmed[0] == '{') {
		parse = parseJSON
	}
	c, err := parse(text, opts)
	if err != nil {
		return nil, err
	}
	return c.traces(opts)
}

func (c contents) traces(opts Options) ([]*Trace, error) {
	var found []*Trace
	var tooShort []string
	for _, l := range c.links {
		if len(l.samples) == 0 {
			tooShort = append(tooShort, l.name)
			continue
		}
		t, err := New(l.samples)
		if err != nil {
			return nil, err
		}
		t.Name = l.name
		t.Format = c.format
		t.Assumed = strings.Join(c.assumed, " and ")
		found = append(found, t)
	}
	if len(found) == 0 && len(tooShort) > 1 {
		return nil, fmt.Errorf(
			"none of its %d links, such as %q, covers any time; if all rows are of one link, pass --link-column none",
			len(tooShort), tooShort[0])
	}
	if len(found) == 0 {
		return nil, errNoTime
	}
	if len(tooShort) > 0 {
		opts.notef("left out %d of %d links, such as %q, because they cover no time",
			len(tooShort), len(c.links), tooShort[0])
	}
	return found, nil
}

// parseTable tells the text formats apart by their header and column count.
func parseTable(text []byte, opts Options) (contents, error) {
	t, err := splitTable(string(text))
	if err != nil {
		return contents{}, err
	}
	columns := len(t.rows[0].cells)
	isChosen := opts.TimeColumn != "" && t.column(opts.TimeColumn) >= 0
	switch {
	case isChosen, namesColumns(t.header), t.hasHeader() && len(t.header) >= columns && (columns != 6 || !t.isHSDPA()):
		return t.named(opts)
	case columns == 6:
		samples, err := t.hsdpa()
		return contents{format: "hsdpa", links: []link{{samples: samples}}}, err
	case columns == 2:
		if err := t.requireColumns(2); err != nil {
			return contents{}, err
		}
		return t.series(
			layout{format: "two-column", time: []int{0}, rate: 1, assumeMbps: t.header == nil || t.separator == ' '},
			opts)
	case columns == 1:
		samples, err := t.mahimahi(opts)
		return contents{format: "mahimahi", links: []link{{samples: samples}}}, err
	case len(t.header) >= columns:
		return t.named(opts)
	default:
		return contents{}, fmt.Errorf(
			"it has %d columns and no header naming a time and a rate; add one such as \"time_s,rate_mbps\"", columns)
	}
}

// named reads a table with a header: a known export, or any time and rate column.
func (t *table) named(opts Options) (contents, error) {
	for _, r := range t.rows {
		if len(r.cells) > len(t.header) {
			return contents{}, fmt.Errorf(
				"line %d has %d columns but the header has %d; quote values that hold the separator",
				r.line, len(r.cells), len(t.header))
		}
	}
	switch {
	case opts.RateColumn != "":
	case t.has("unit_id", "fetch_time") && (t.has("bytes_sec") || t.has("bytes_sec_interval")):
		return t.fcc(opts)
	case t.has("run_num", "seq_num", "throughput"):
		return t.lumos(opts)
	}
	l, err := t.layout(opts)
	if err != nil {
		return contents{}, err
	}
	return t.series(l, opts)
}
