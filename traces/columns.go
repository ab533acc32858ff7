package traces

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

// A layout says which columns of a table hold a link's rate over time.
type layout struct {
	format     string
	time       []int // one column, or a date and a time of day
	rate       int
	rateUnit   string // what the format fixes
	assumeMbps bool   // a rate may lack a unit
	linkColumn string // what the format fixes: a name, or noLinkColumn
	unordered  bool   // rows may come in any order
}

// exports are the tools and data sets that are known by their columns. The first holds the rate.
var exports = []struct {
	columns []string
	layout  layout
}{
	{[]string{"dl_bitrate"}, layout{format: "ucc", rateUnit: "kbps"}},
	{
		[]string{"delivery_rate", "session_id"},
		layout{format: "puffer", rateUnit: "B/s", linkColumn: "session_id", unordered: true},
	},
	{[]string{"download", "sponsor", "server_id"}, layout{format: "speedtest", rateUnit: "bps"}},
	{[]string{"download", "download_bytes", "server_id"}, layout{format: "speedtest", rateUnit: "B/s"}},
}

func (t *table) layout(opts Options) (layout, error) {
	l := layout{format: "csv", rate: -1}
	for _, export := range exports {
		if t.has(export.columns...) && (opts.RateColumn == "" || key(opts.RateColumn) == key(export.columns[0])) {
			l = export.layout
			l.rate = t.column(export.columns[0])
			break
		}
	}
	var err error
	if l.time, err = t.timeColumns(opts); err != nil {
		return l, err
	}
	if l.rate < 0 {
		l.rate, err = t.rateColumn(l.time, opts)
	}
	if len(t.header) == 2 && !namesColumns(t.header) && !hasRateUnit(t.first(l.rate)) {
		l.format, l.assumeMbps = "two-column", t.separator == ' '
	}
	return l, err
}

func (t *table) timeColumns(opts Options) ([]int, error) {
	if opts.TimeColumn != "" {
		column, err := t.chosen(opts.TimeColumn, "--time-column")
		return []int{column}, err
	}
	found := t.columnsWhere(func(i int) bool { return isTimeColumn(t.header[i]) })
	dates := t.columnsWhere(func(i int) bool { return t.firstDate(i).HasDay || t.firstDate(i).HasClock })
	days := t.columnsWhere(func(i int) bool { return t.firstDate(i).HasDay && !t.firstDate(i).HasClock })
	clocks := t.columnsWhere(func(i int) bool { return !t.firstDate(i).HasDay && t.firstDate(i).HasClock })
	plain := slices.DeleteFunc(slices.Clone(found), func(i int) bool {
		return !isPlainTime(t.header[i]) || slices.Contains(days, i)
	})
	switch {
	case len(days) == 1 && len(clocks) == 1 && len(dates) == 2:
		return []int{days[0], clocks[0]}, nil
	case len(found) == 1:
		return found, nil
	case len(plain) > 0:
		return plain[:1], nil
	case len(dates) == 1:
		return dates, nil
	case len(found) == 0:
		return nil, fmt.Errorf("none of the columns %s names a time; choose one with --time-column, or add one",
			t.list(nil))
	}
	return nil, fmt.Errorf("the time could be any of %s; choose one with --time-column", t.list(found))
}

func (t *table) rateColumn(time []int, opts Options) (int, error) {
	if opts.RateColumn != "" {
		return t.chosen(opts.RateColumn, "--rate-column")
	}
	others := t.columnsWhere(func(i int) bool { return !slices.Contains(time, i) && t.header[i] != "" })
	found := slices.DeleteFunc(slices.Clone(others), func(i int) bool {
		return hasWord(t.header[i], uplinkWords) || !isRateColumn(t.header[i]) && !hasRateUnit(t.first(i))
	})
	switch {
	case len(found) == 1:
		return found[0], nil
	case len(found) > 1:
		return 0, fmt.Errorf("the rate could be any of %s; choose one with --rate-column", t.list(found))
	case len(others) == 1 && !hasWord(t.header[others[0]], otherMeasures):
		return others[0], nil
	}
	return 0, fmt.Errorf("none of the columns %s names a download rate; choose one with --rate-column", t.list(others))
}

// unitColumn returns the column that gives each row's unit of rate, or -1.
func (t *table) unitColumn() int {
	column := max(t.column("unit"), t.column("units"))
	if _, ok := mbpsPerUnit(t.first(column)); !ok {
		return -1
	}
	return column
}

// chosen returns the column that a flag names.
func (t *table) chosen(name, flag string) (int, error) {
	found := t.columnsWhere(func(i int) bool { return key(t.header[i]) == key(name) })
	switch len(found) {
	case 0:
		return 0, fmt.Errorf("there is no column %q; give %s one of %s", name, flag, t.list(nil))
	case 1:
		return found[0], nil
	}
	return 0, fmt.Errorf("%d columns are named %q; rename all but one", len(found), name)
}

// column returns the place of the named column, or -1.
func (t *table) column(name string) int {
	return slices.IndexFunc(t.header, func(label string) bool { return key(label) == key(name) })
}

func (t *table) has(names ...string) bool {
	return !slices.ContainsFunc(names, func(name string) bool { return t.column(name) < 0 })
}

func (t *table) label(column int) string { return row{cells: t.header}.cell(column) }

func (t *table) columnsWhere(matches func(column int) bool) (columns []int) {
	for i := range t.header {
		if matches(i) {
			columns = append(columns, i)
		}
	}
	return columns
}

// first returns a column's first cell that is not missing.
func (t *table) first(column int) string {
	for _, r := range t.rows {
		if !isMissing(r.cell(column)) {
			return r.cell(column)
		}
	}
	return ""
}

func (t *table) firstDate(column int) textfile.Date {
	if date, ok := textfile.ParseDate(t.first(column)); ok {
		return date
	}
	return textfile.Date{}
}

// list quotes the columns' names for a message; nil stands for all.
func (t *table) list(columns []int) string {
	var names []string
	for i, label := range t.header {
		if columns == nil || slices.Contains(columns, i) {
			names = append(names, fmt.Sprintf("%.60q", label))
		}
	}
	return fmt.Sprintf("%.600s", strings.Join(names, ", "))
}

// key spells a column's name without letter case, spaces and punctuation.
func key(label string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, label)
}
