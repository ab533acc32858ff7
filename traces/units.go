package traces

import (
	"fmt"
	"regexp"
	"strings"
)

var (
	// A capital B means bytes only after a small letter or before "/s": "MBPS" is
	// an upper-cased header, not megabytes.
	byteRate = regexp.MustCompile(
		`(?:^|[^A-Za-z])([kKMG]i?|)(?:B/s(?:ec)?|Bps|(?i:bytes?[ _]?(?:/|per|_)[ _]?s(?:ec(?:ond)?)?))(?:$|[^A-Za-z])`)
	bitRate = regexp.MustCompile(`(?i)(?:^|[^a-z]|rate|width|put|load)([kmg]i?|)(?:bps|b/s(?:ec)?|bits?(?:[ ` +
		`_]?(?:/|per|_)[ _]?s(?:ec(?:ond)?)?)?)(?:$|[^a-z])`)
	notWord = regexp.MustCompile(`[^a-z]+`)
	// numberAndUnit matches a cell such as "20.0 Mb/s".
	numberAndUnit = regexp.MustCompile(`^(-?[\d.,' ]*\d) ?([A-Za-z]+(?:/s(?:ec)?)?)$`)

	mbitPerPrefix = map[string]float64{
		"":   1e-6,
		"k":  1e-3,
		"m":  1,
		"g":  1e3,
		"ki": 0x1p10 / 1e6,
		"mi": 0x1p20 / 1e6,
		"gi": 0x1p30 / 1e6,
	}
)

// mbpsPerUnit finds a rate unit in a header cell or flag.
func mbpsPerUnit(label string) (float64, bool) {
	if m := byteRate.FindStringSubmatch(label); m != nil {
		return 8 * mbitPerPrefix[strings.ToLower(m[1])], true
	}
	if m := bitRate.FindStringSubmatch(label); m != nil {
		return mbitPerPrefix[strings.ToLower(m[1])], true
	}
	return 0, false
}

// cutRateUnit parts a cell into its number and its unit. Without a unit, toMbps is 0.
func cutRateUnit(cell string) (number string, toMbps float64) {
	m := numberAndUnit.FindStringSubmatch(cell)
	if m == nil {
		return cell, 0
	}
	toMbps, ok := mbpsPerUnit(m[2])
	if !ok {
		return cell, 0
	}
	return m[1], toMbps
}

func hasRateUnit(cell string) bool {
	_, toMbps := cutRateUnit(cell)
	return toMbps > 0
}

// areUnits reports whether a line gives the units of the header above it, such as "s,Mbit/s".
func areUnits(cells []string) bool {
	units := 0
	for _, cell := range cells {
		cell = strings.Trim(cell, "()[]")
		_, isTime := secondsPerUnit(cell)
		isUnit := hasRateUnit("1 "+cell) || isTime && len(words(cell)) == 1
		if isValue(cell) || !isUnit && (isRateColumn(cell) || isTimeColumn(cell)) {
			return false
		}
		if isUnit {
			units++
		}
	}
	return units > 0
}

// secondsPerUnit finds a time unit in a header cell or flag.
func secondsPerUnit(label string) (float64, bool) {
	for _, word := range words(label) {
		switch strings.TrimPrefix(strings.TrimPrefix(word, "timestamp"), "time") {
		case "s", "sec", "secs", "second", "seconds":
			return 1, true
		case "ms", "msec", "millis", "milliseconds":
			return 1e-3, true
		case "us", "usec", "microseconds":
			return 1e-6, true
		case "ns", "nanoseconds":
			return 1e-9, true
		case "min", "minute", "minutes":
			return 60, true
		case "hours":
			return 3600, true
		case "days":
			return secPerDay, true
		}
	}
	switch label[strings.LastIndexAny(label, "_ ")+1:] { // a lone letter counts only at the end
	case "h", "(h)", "[h]":
		return 3600, true
	case "d", "(d)", "[d]":
		return secPerDay, true
	}
	return 0, false
}

func words(label string) []string {
	return strings.Fields(notWord.ReplaceAllString(strings.ReplaceAll(strings.ToLower(label), "µ", "u"), " "))
}

// unit resolves a column's unit: its header wins, then the option. It returns 0 if neither has one.
func unit(header, option, flag string, find func(string) (float64, bool)) (float64, error) {
	if factor, ok := find(header); ok {
		return factor, nil
	}
	factor, ok := find(option)
	if !ok && option != "" {
		return 0, fmt.Errorf("unknown unit %q for %s", option, flag)
	}
	return factor, nil
}
