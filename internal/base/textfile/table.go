package textfile

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

// This file reads tables with a header, as people and spreadsheets save them.

const (
	maxFileBytes = 256 << 20
	maxHeadLines = 20 // titles and comments before the header
)

// A Table holds the columns that were asked for, in that order.
type Table struct {
	Rows []Row

	path          string
	columns       []string
	decimalCommas bool
	doubtPoints   bool // semicolons go with decimal commas, unless a number shows otherwise
}

// A Row is one record. None of its cells has space around it.
type Row struct {
	Line  int
	Cells []string
}

// ReadTable reads a file whose header names the columns, in any order and letter case.
func ReadTable(path string, columns ...string) (*Table, error) {
	text, err := ReadFile(path, maxFileBytes)
	if err != nil {
		return nil, err
	}
	t := &Table{path: path, columns: columns}
	return t, t.parse(text)
}

func reader(text []byte, separator rune) *csv.Reader {
	r := csv.NewReader(bytes.NewReader(text))
	r.Comma = separator
	r.FieldsPerRecord = -1
	r.TrimLeadingSpace = separator != '\t'
	return r
}

func trimmed(cells []string) []string {
	for i := range cells {
		cells[i] = strings.TrimSpace(cells[i])
	}
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	return cells
}

// places returns where each column is, or nil if the cells are not the header.
func (t *Table) places(cells []string) (places []int) {
	for _, name := range t.columns {
		i := slices.IndexFunc(cells, func(cell string) bool {
			return strings.EqualFold(strings.ReplaceAll(cell, " ", "_"), name)
		})
		if i < 0 {
			return nil
		}
		places = append(places, i)
	}
	return places
}

func (t *Table) parse(text []byte) error {
	for line := 1; line <= maxHeadLines; line++ {
		first, rest, _ := bytes.Cut(text, []byte("\n"))
		for _, separator := range ",;\t| " {
			header, _ := reader(first, separator).Read()
			header = trimmed(header)
			if t.places(header) != nil {
				return t.parseRows(reader(rest, separator), header, line)
			}
		}
		text = rest
	}
	return fmt.Errorf("%s has no header that names the columns %s; add one", t.path, strings.Join(t.columns, ", "))
}

func (t *Table) parseRows(r *csv.Reader, header []string, headerLine int) error {
	places := t.places(header)
	t.doubtPoints = r.Comma == ';'
	for {
		cells, err := r.Read()
		var damaged *csv.ParseError
		cells = trimmed(cells)
		switch {
		case errors.Is(err, io.EOF) && len(t.Rows) == 0:
			return fmt.Errorf("%s has no rows below its header", t.path)
		case errors.Is(err, io.EOF):
			return nil
		case errors.As(err, &damaged):
			return t.Errorf(Row{Line: headerLine + damaged.StartLine}, "%v; double a quote that is part of a value",
				damaged.Err)
		case len(cells) == 0, slices.Equal(cells, header), len(cells) == 1 && strings.HasPrefix(cells[0], "#"):
			continue
		}
		line, _ := r.FieldPos(0)
		row := Row{headerLine + line, make([]string, len(places))}
		if len(cells) > len(header) {
			return t.Errorf(row, "it has %d columns but the header has %d; quote values that hold the separator",
				len(cells), len(header))
		}
		for i, place := range places {
			if place >= len(cells) || cells[place] == "" {
				return t.Errorf(row, "%s is empty; fill it in or remove the line", t.columns[i])
			}
			row.Cells[i], t.decimalCommas = cells[place], t.decimalCommas || HasDecimalComma(cells[place])
		}
		t.doubtPoints = t.doubtPoints && !slices.ContainsFunc(cells, HasDecimalPoint)
		t.Rows = append(t.Rows, row)
	}
}

// Errorf returns an error that names the file and the row's line.
func (t *Table) Errorf(r Row, format string, args ...any) error {
	return fmt.Errorf("%s, line %d: %s", t.path, r.Line, fmt.Sprintf(format, args...))
}

// Number returns a cell that must be a number from low to high.
func (t *Table) Number(r Row, column int, low, high float64) (float64, error) {
	cell := r.Cells[column]
	value, ok := ParseNumber(cell)
	switch {
	case IsAmbiguous(cell) && !t.decimalCommas, HasGroupingPoint(cell) && (t.decimalCommas || t.doubtPoints):
		return 0, t.Errorf(r,
			"the mark in %q may stand for thousands or decimals; save numbers with a decimal point and no grouping",
			cell)
	case !ok || value < low || value > high:
		return 0, t.Errorf(r, "%s is %.40q; write a number from %g to %g", t.columns[column], cell, low, high)
	}
	return value, nil
}

// UnixSec returns a cell that must be Unix seconds or a date with a time. Without a zone, that is UTC.
func (t *Table) UnixSec(r Row, column int) (float64, error) {
	const firstSec, lastSec = 0, 1e10
	if sec, ok := ParseTime(r.Cells[column]); ok && sec >= firstSec {
		return sec, nil
	}
	// A spreadsheet's day numbers would otherwise pass for seconds in 1970.
	if sec, err := t.Number(r, column, 1e8, lastSec); err == nil && !strings.ContainsAny(r.Cells[column], "eE") {
		return sec, nil
	}
	return 0, t.Errorf(r, "%s is %.40q; write a time like 2026-01-31 20:00:00, or Unix seconds in full",
		t.columns[column], r.Cells[column])
}
