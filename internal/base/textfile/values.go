package textfile

import (
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"
)

// ParseNumber accepts a decimal point or comma, and both with grouped thousands.
func ParseNumber(cell string) (float64, bool) {
	if strings.ContainsAny(cell, ", '") {
		if !groupedNumber.MatchString(cell) && strings.ContainsAny(cell, ". '") {
			return 0, false
		}
		cell = strings.NewReplacer(" ", "", "'", "").Replace(cell)
		if strings.Count(cell, ",") > 1 || strings.LastIndex(cell, ".") > strings.LastIndex(cell, ",") {
			cell = strings.ReplaceAll(cell, ",", "")
		} else {
			cell = strings.NewReplacer(".", "", ",", ".").Replace(cell)
		}
	}
	v, err := strconv.ParseFloat(cell, 64)
	return v, err == nil && !math.IsNaN(v) && !math.IsInf(v, 0)
}

var (
	groupedNumber = regexp.MustCompile(`^-?\d{1,3}([ ',.]\d{3})+([.,]\d+)?$`)
	// maybeGrouped matches "1,234", which is 1234 in one country and 1.234 in another.
	maybeGrouped = regexp.MustCompile(`^[1-9]\d{0,2},\d{3}$`)
	surelyComma  = regexp.MustCompile(`^(0,\d+|\d+,(\d{1,2}|\d{4,})|\d{4,},\d+)$`)
)

// HasDecimalComma reports whether a cell's comma cannot be one that marks thousands.
func HasDecimalComma(cell string) bool {
	return strings.Contains(cell, ",") && surelyComma.MatchString(cell)
}

// HasGroupingPoint reports whether a cell's point would mark thousands in a file with decimal commas.
func HasGroupingPoint(cell string) bool {
	return strings.Contains(cell, ".") && maybeGrouped.MatchString(strings.Replace(cell, ".", ",", 1))
}

// HasDecimalPoint reports whether a cell is a number whose point cannot be one that marks thousands.
func HasDecimalPoint(cell string) bool {
	_, isNumber := ParseNumber(cell)
	return isNumber && strings.Contains(cell, ".") && !HasGroupingPoint(cell) &&
		strings.LastIndex(cell, ".") > strings.LastIndex(cell, ",")
}

// ColumnName returns one spelling for a name, whatever its letter case, its characters' width and the punctuation after
// it.
func ColumnName(cell string) string {
	return strings.TrimRight(strings.Join(strings.Fields(strings.ToLower(norm.NFKC.String(cell))), " "), ".,;")
}

// IsAmbiguous reports whether a cell's comma may mark thousands or decimals.
func IsAmbiguous(cell string) bool {
	return strings.Contains(cell, ",") && maybeGrouped.MatchString(cell)
}

// ParseTime returns Unix seconds. Only year-first dates are read, for the
// others cannot be told apart.
func ParseTime(cell string) (float64, bool) {
	if len(cell) < len("0:00:00") || cell[0] < '0' || cell[0] > '9' {
		return 0, false
	}
	for _, layout := range []string{
		"2006.01.02_15.04.05", time.RFC3339, "2006-01-02T15:04:05", time.DateTime,
		"2006-01-02 15:04:05Z07:00", "2006/01/02 15:04:05", "2006-01-02 15:04", time.TimeOnly,
	} {
		if at, err := time.Parse(layout, strings.ToUpper(cell)); err == nil {
			return float64(at.Unix()) + float64(at.Nanosecond())/1e9, true
		}
	}
	return 0, false
}
