package traces

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// This file keeps the rows of different links apart.

const noLinkColumn = "none"

// A group is the rows that have the same values in some columns.
type group struct {
	name string // empty if there is no other group
	rows []int
}

// groups come in the order of their first rows.
func (t *table) groups(columns ...int) []group {
	var found []group
	places := map[string]int{}
	for i, r := range t.rows {
		parts := make([]string, len(columns))
		for j, column := range columns {
			parts[j] = t.label(column) + "=" + r.cell(column)
		}
		name := strings.Join(parts, ",")
		place, seen := places[name]
		if !seen {
			place = len(found)
			places[name], found = place, append(found, group{name: name})
		}
		found[place].rows = append(found[place].rows, i)
	}
	if len(found) == 1 {
		found[0].name = ""
	}
	return found
}

// links groups the rows by link. It refuses a table in which another column may tell links apart too.
func (t *table) links(l layout, timesSec []float64, opts Options) ([]group, error) {
	name := opts.LinkColumn
	if name == "" {
		name = l.linkColumn
	}
	if strings.EqualFold(name, noLinkColumn) || len(t.header) <= 2 {
		return t.groups(), nil
	}
	if name != "" {
		return t.chosenLinks(name)
	}
	others := t.columnsWhere(func(i int) bool {
		return i != l.rate && i != t.unitColumn() && !slices.Contains(l.time, i)
	})
	columns := slices.DeleteFunc(slices.Clone(others), func(i int) bool {
		if !isLinkColumn(t.header[i]) {
			return true
		}
		values := len(t.groups(i))
		numbersRows := values == len(t.rows) && hasWord(t.header[i], []string{"id", "run"}) &&
			len(words(t.header[i])) == 1
		return values == 1 || numbersRows
	})
	if err := t.requireFilled(columns...); err != nil {
		return nil, err
	}
	links := t.groups(columns...)
	if l.format == "ucc" { // its other columns describe the radio
		return links, nil
	}
	for _, column := range others {
		parts := t.groups(append(slices.Clone(columns), column)...)
		if len(parts) > len(links) && t.mayBeLinks(column, links, parts, timesSec) {
			return nil, fmt.Errorf("the column %q may tell links apart; pass --link-column %[1]q to read a trace for "+
				"each of its values, or --link-column none if all rows are of one link", t.header[column])
		}
	}
	return links, nil
}

// chosenLinks groups by the named column, or by several with commas between them.
func (t *table) chosenLinks(names string) ([]group, error) {
	list := strings.Split(names, ",")
	if t.has(names) {
		list = []string{names}
	}
	columns := make([]int, len(list))
	for i, name := range list {
		var err error
		if columns[i], err = t.chosen(name, "--link-column"); err != nil {
			return nil, err
		}
	}
	return t.groups(columns...), t.requireFilled(columns...)
}

func (t *table) requireFilled(columns ...int) error {
	for _, r := range t.rows {
		for _, column := range columns {
			if r.cell(column) == "" {
				return fmt.Errorf("line %d: %q is empty, so the row's link is unknown; fill it in or remove the line",
					r.line, t.label(column))
			}
		}
	}
	return nil
}

// mayBeLinks reports whether the parts into which a column cuts the links look like links themselves.
func (t *table) mayBeLinks(column int, links, parts []group, timesSec []float64) bool {
	label, value := t.header[column], t.first(column)
	_, err := strconv.ParseUint(value, 10, 64)
	isCount := err == nil
	isText := !isValue(value) && !isValue(t.rows[len(t.rows)-1].cell(column))
	if len(parts)*3 > len(t.rows)*2 || !isCount && !isText || isRateColumn(label) || hasWord(label, uplinkWords) {
		return false
	}
	if !hasWord(label, stateWords) && (isText || hasWord(label, []string{"id"})) {
		return true
	}
	return takeTurns(parts, len(t.rows)) || !allRise(links, timesSec) && allRise(parts, timesSec)
}

// takeTurns reports whether the rows go round the groups in a fixed order, at least three times.
func takeTurns(groups []group, rows int) bool {
	return rows >= 3*len(groups) && !slices.ContainsFunc(groups, func(g group) bool {
		return slices.ContainsFunc(g.rows, func(i int) bool { return i%len(groups) != g.rows[0] })
	})
}

// allRise reports whether each row of a group is later than the one before.
func allRise(groups []group, timesSec []float64) bool {
	for _, g := range groups {
		for i := 1; i < len(g.rows); i++ {
			if timesSec[g.rows[i]] <= timesSec[g.rows[i-1]] {
				return false
			}
		}
	}
	return true
}
