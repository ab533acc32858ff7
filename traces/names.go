package traces

import (
	"regexp"
	"slices"
	"strings"
)

// This file tells from a column's name what it holds.

var (
	timeWords = strings.Fields("t ts time timestamp date datetime dtime elapsed epoch unix sec second seconds")
	rateWords = strings.Fields("bandwidth bw throughput tput goodput capacity speed download downlink")
	// otherMeasures keep "loss rate" and "download latency" from passing for a link's rate.
	otherMeasures = strings.Fields("loss error drop frame hit latency jitter ping rtt delay bytes size count time " +
		"duration km kmh mph knots moving")
	uplinkWords = strings.Fields("upload uplink upstream ul up")
	// linkWords name what a link belongs to.
	linkWords = strings.Fields(
		"viewer user client subscriber customer household unit device host hostname instance node probe site " +
			"ship vessel link interface iface ifname session run trace flow connection ue imsi series")
	// stateWords name what changes along one link.
	stateWords = strings.Fields("state status mode tech technology rat band cell cellid tower server sponsor note " +
		"notes comment remark share url weather")

	camelCase = regexp.MustCompile(`([a-z])([A-Z])`)
)

func hasWord(label string, list []string) bool {
	both := append(words(label), words(camelCase.ReplaceAllString(label, "$1 $2"))...)
	return slices.ContainsFunc(both, func(word string) bool { return slices.Contains(list, word) })
}

func isTimeColumn(label string) bool {
	if _, isRate := mbpsPerUnit(label); isRate {
		return false
	}
	return hasWord(label, timeWords) ||
		slices.ContainsFunc(words(label), func(word string) bool { return strings.HasPrefix(word, "time") })
}

// isPlainTime tells "time (ms)" from "fetch_time".
func isPlainTime(label string) bool {
	return !slices.ContainsFunc(words(label), func(word string) bool {
		_, isUnit := secondsPerUnit(word)
		return !isUnit && !slices.Contains(timeWords, word) && word != "utc" && word != "gmt" && word != "local"
	})
}

func isRateColumn(label string) bool {
	if _, ok := mbpsPerUnit(label); ok {
		return true
	}
	endsInRate := slices.ContainsFunc(words(label), func(word string) bool { return strings.HasSuffix(word, "rate") })
	return (endsInRate || hasWord(label, rateWords)) && !hasWord(label, otherMeasures)
}

// isLinkColumn takes "unit_id" and "host", but not "session_time" or "link_state".
func isLinkColumn(label string) bool {
	parts := words(camelCase.ReplaceAllString(label, "$1 $2"))
	return key(label) == "id" || hasWord(label, linkWords) && !slices.ContainsFunc(parts, func(word string) bool {
		return !slices.Contains(linkWords, word) &&
			!slices.Contains([]string{"id", "name", "num", "no", "number", "ip"}, word)
	})
}

func namesColumns(cells []string) bool {
	return len(cells) > 1 && slices.ContainsFunc(cells, isTimeColumn) && slices.ContainsFunc(cells, isRateColumn) &&
		!slices.ContainsFunc(cells, hasRateUnit)
}
