package traces

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

var (
	// A capital B means bytes only after a small letter or before "/s": "MBPS" is
	// an upper-cased header, not megabytes.
	byteRate = regexp.MustCompile(`(?:^|[^A-Za-z])([kKMG]?)(?:B/s|Bps|(?i:bytes?[ _]?(?:/|per)[ _]?s(?:ec(?:ond)?)?))(?:$|[^A-Za-z])`)
	bitRate  = regexp.MustCompile(`(?i)(?:^|[^a-z]|rate|width|put)([kmg]?)(?:bps|b/s|bits?(?:[ _]?(?:/|per|_)[ _]?s(?:ec(?:ond)?)?)?)(?:$|[^a-z])`)
	notWord  = regexp.MustCompile(`[^a-z]+`)
)

// mbpsPerUnit finds a rate unit in a header cell or flag.
func mbpsPerUnit(label string) (float64, bool) {
	prefixes := map[string]float64{"": 1e-6, "k": 1e-3, "m": 1, "g": 1e3}
	if m := byteRate.FindStringSubmatch(label); m != nil {
		return 8 * prefixes[strings.ToLower(m[1])], true
	}
	if m := bitRate.FindStringSubmatch(label); m != nil {
		return prefixes[strings.ToLower(m[1])], true
	}
	return 0, false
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
		}
	}
	return 0, false
}

func words(label string) []string {
	return strings.Fields(notWord.ReplaceAllString(strings.ToLower(label), " "))
}

func isTimeColumn(label string) bool {
	if _, isRate := mbpsPerUnit(label); isRate {
		return false
	}
	return slices.ContainsFunc(words(label), func(word string) bool {
		return strings.HasPrefix(word, "time") ||
			slices.Contains([]string{"t", "ts", "date", "datetime", "elapsed", "epoch", "sec", "second", "seconds"}, word)
	})
}

func isRateColumn(label string) bool {
	if _, ok := mbpsPerUnit(label); ok {
		return true
	}
	return slices.ContainsFunc(words(label), func(word string) bool {
		return strings.HasSuffix(word, "rate") ||
			slices.Contains([]string{"bandwidth", "bw", "throughput", "tput", "goodput", "capacity", "speed"}, word)
	})
}

func namesColumns(cells []string) bool {
	return len(cells) > 1 && slices.ContainsFunc(cells, isTimeColumn) && slices.ContainsFunc(cells, isRateColumn)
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
