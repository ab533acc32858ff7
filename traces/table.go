package traces

import (
	"encoding/csv"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

// A row is one line of a text table.
type row struct {
	line  int
	cells []string
}

// A table is a text file cut into cells.
type table struct {
	header    []string // the last line of words above the data, or nil
	rows      []row
	separator rune
	assumed   []string // units that had to be guessed
}

// splitTable finds the separator and the header. Blank lines, comments and
// titles above the header are passed over.
func splitTable(text string) (*table, error) {
	type line struct {
		number int
		text   string
	}
	var lines []line
	for i, s := range strings.Split(strings.NewReplacer("\u00a0", " ", "\u202f", " ", "\u2212", "-").Replace(text),
		"\n") {
		if len(lines) > 0 && closesCell(lines[len(lines)-1].text, s) {
			lines[len(lines)-1].text += " " + s
		} else if strings.Trim(s, " \t,;|\"") != "" {
			lines = append(lines, line{i + 1, strings.Trim(s, " ")})
		}
	}
	var sample []string
	for _, l := range lines[max(0, len(lines)-20):] {
		if !isComment(l.text) {
			sample = append(sample, l.text)
		}
	}
	t := &table{separator: detectSeparator(sample)}
	columns := 0
	if len(sample) > 0 {
		columns = len(t.split(sample[len(sample)-1]))
	}
	for _, l := range lines {
		if isComment(l.text) {
			if cells := t.split(strings.TrimLeft(l.text, "#/% ")); len(t.rows) == 0 && namesColumns(cells) {
				t.header = cells
			}
			continue
		}
		t.add(row{l.number, t.split(l.text)}, columns)
	}
	dataRows, named := 0, t.hasHeader() && t.separator != ' '
	for _, r := range t.rows {
		if isData(r.cells, named) {
			dataRows++
		}
	}
	if dataRows == 0 || dataRows*2 < len(lines)-20 || dataRows*2 < len(t.rows) {
		return nil, fmt.Errorf("%w: it has no rows of numbers", ErrNotATrace)
	}
	t.dropEmptyLeadingColumns()
	return t, nil
}

// add takes a line as a title, the header or a row. Most rows have that many columns.
func (t *table) add(r row, columns int) {
	switch {
	case len(t.rows) > 0 && slices.Equal(r.cells, t.header): // two exports joined
	case len(t.rows) == 1 && namesColumns(r.cells) && !namesColumns(t.header): // the row was a title with a date
		t.header, t.rows = r.cells, nil
	case len(t.rows) > 0:
		t.rows = append(t.rows, r)
	case len(t.header) == columns && len(r.cells) <= len(t.header) && areUnits(r.cells):
		for i, unit := range r.cells {
			t.header[i] += " " + unit
		}
	case namesColumns(r.cells):
		t.header = r.cells
	case isData(r.cells, t.hasHeader() && t.separator != ' '), t.isDamagedData(r.cells, columns):
		t.rows = append(t.rows, r)
	case len(t.header) == columns && slices.ContainsFunc(t.header, isRateColumn) &&
		!slices.ContainsFunc(r.cells, isRateColumn) && !slices.ContainsFunc(r.cells, isTimeColumn):
		// a line of remarks below the header
	case !namesColumns(t.header):
		t.header = r.cells
	}
}

var openCell, closedCell = regexp.MustCompile(`(^|[,;\t|])"[^"]*$`), regexp.MustCompile(`^[^"]*"($|[,;\t|])`)

// closesCell reports whether a quoted cell runs from one line into the next.
func closesCell(line, next string) bool {
	return strings.Count(line, `"`)%2 == 1 && strings.Count(next, `"`)%2 == 1 && openCell.MatchString(line) &&
		closedCell.MatchString(next)
}

func isComment(line string) bool {
	return (strings.HasPrefix(line, "#") && !spreadsheetError.MatchString(line)) || strings.HasPrefix(line, "//") ||
		strings.HasPrefix(line, "%")
}

var spreadsheetError = regexp.MustCompile(`^#([A-Z/0]+[!?]|N/A)`)

// isDamagedData keeps a first row with bad cells from passing for a title.
func (t *table) isDamagedData(cells []string, columns int) bool {
	isRuler := strings.Trim(strings.Join(cells, ""), "-=:+") == ""
	belowHeader := namesColumns(t.header) && len(t.header) >= columns
	return len(cells) == columns && !isRuler && (belowHeader || slices.ContainsFunc(cells, isValue))
}

// decimalCommas matches a space-separated row such as "1,5 2,25".
var decimalCommas = regexp.MustCompile(`^-?\d+(,\d+)?( +(-?\d+(,\d+)?|[A-Za-z]+))+$`)

// detectSeparator prefers marks that cannot be part of a number.
func detectSeparator(lines []string) rune {
	for _, separator := range "\t;|," {
		count := 0
		for _, line := range lines {
			if strings.ContainsRune(line, separator) && !decimalCommas.MatchString(line) {
				count++
			}
		}
		if count*2 > len(lines) {
			return separator
		}
	}
	return ' '
}

func (t *table) split(line string) []string {
	var cells []string
	switch {
	case t.separator == ' ':
		cells = strings.Fields(line)
	case strings.Contains(line, `"`):
		r := csv.NewReader(strings.NewReader(line))
		r.Comma = t.separator
		r.LazyQuotes = true
		r.TrimLeadingSpace = t.separator != '\t'
		cells, _ = r.Read()
		if cells == nil {
			cells = []string{line}
		}
	default:
		cells = strings.Split(line, string(t.separator))
	}
	for i, cell := range cells {
		cells[i] = strings.Trim(strings.TrimPrefix(strings.TrimSpace(cell), "="), "\"' \t")
	}
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	return cells
}

func (t *table) dropEmptyLeadingColumns() {
	for !slices.ContainsFunc(t.rows, func(r row) bool { return len(r.cells) == 0 || r.cells[0] != "" }) {
		for i := range t.rows {
			t.rows[i].cells = t.rows[i].cells[1:]
		}
		if len(t.header) > 0 && t.header[0] == "" {
			t.header = t.header[1:]
		}
	}
}

// isData reports whether a third or more of the filled cells are values. Below a header, one is enough.
func isData(cells []string, belowHeader bool) bool {
	if belowHeader && len(cells) > 1 && slices.ContainsFunc(cells, isValue) {
		return true
	}
	values, filled := 0, 0
	for _, cell := range cells {
		if !isMissing(cell) {
			filled++
		}
		if isValue(cell) {
			values++
		}
	}
	return values > 0 && values*3 >= filled && (values > 1 || filled == 1)
}

// hasHeader reports whether the words above the data name columns, and are no mere title.
func (t *table) hasHeader() bool {
	return len(t.header) > 1 && slices.ContainsFunc(t.header, isTimeColumn)
}

// isValue reports whether a cell is a number, a rate with its unit, or a date.
func isValue(cell string) bool {
	if isNumber(cell) || hasRateUnit(cell) {
		return true
	}
	_, isDate := textfile.ParseDate(cell)
	return isDate
}

func isNumber(cell string) bool {
	_, ok := textfile.ParseNumber(cell)
	return ok
}

func isMissing(cell string) bool {
	switch strings.ToLower(cell) {
	case "", "-", "na", "n/a", "#n/a", "nan", "null", "none", "undefined", `\n`:
		return true
	}
	return false
}

// numbers returns a column, with NaN for a missing value where that is allowed.
func (t *table) numbers(column int, name string, allowMissing bool) ([]float64, error) {
	hasDecimalCommas := slices.ContainsFunc(t.rows, func(r row) bool {
		return textfile.HasDecimalComma(r.cell(column))
	})
	// Semicolons go with decimal commas, unless a number shows otherwise.
	doubtPoints := t.separator != ',' && t.anyCell(textfile.HasDecimalComma) ||
		t.separator == ';' && !t.anyCell(textfile.HasDecimalPoint)
	values := make([]float64, len(t.rows))
	for i, r := range t.rows {
		cell := r.cell(column)
		v, ok := textfile.ParseNumber(cell)
		switch {
		case !ok && allowMissing && isMissing(cell):
			v = math.NaN()
		case !ok:
			return nil, fmt.Errorf("line %d: the %s is %.40q; write a number or remove the line", r.line, name, cell)
		case v < 0:
			return nil, fmt.Errorf("line %d: the %s is %s; it cannot be negative", r.line, name, cell)
		case !hasDecimalCommas && textfile.IsAmbiguous(cell), doubtPoints && textfile.HasGroupingPoint(cell):
			return nil, fmt.Errorf("line %d: the mark in %q may stand for thousands or decimals; "+
				"save numbers with a decimal point and no grouping", r.line, cell)
		}
		values[i] = v
	}
	return values, nil
}

func (t *table) anyCell(matches func(string) bool) bool {
	return slices.ContainsFunc(t.rows, func(r row) bool { return slices.ContainsFunc(r.cells, matches) })
}

func (r row) cell(column int) string {
	if column < 0 || column >= len(r.cells) {
		return ""
	}
	return r.cells[column]
}

func (t *table) requireColumns(want int) error {
	for _, r := range t.rows {
		if len(r.cells) != want {
			return fmt.Errorf("line %d has %d columns where the others have %d; mend or remove it",
				r.line, len(r.cells), want)
		}
	}
	return nil
}
