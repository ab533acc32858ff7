package manifest

import (
	"hash/maphash"
	"iter"
	"slices"
	"sort"
	"strings"
)

// A List is segments that are named one by one.
type List struct {
	All []Segment // in order of time; read only
	// Families holds the Family of every URL, once. Numbered segments have one between them.
	Families []uint64
	byURL    map[string]int32
}

func newList(segments []Segment) *List {
	l := &List{All: segments, byURL: make(map[string]int32, len(segments))}
	for i, s := range segments {
		if family := Family(s.URL); i == 0 || family != l.Families[len(l.Families)-1] {
			l.Families = append(l.Families, family)
		}
		if first, ok := l.byURL[s.URL]; !ok {
			l.byURL[s.URL] = int32(i)
		} else if segments[first].Never == "" {
			// A request does not say which of the places it is for.
			segments[first].Never = "listed more than once"
		}
	}
	slices.Sort(l.Families)
	l.Families = slices.Compact(l.Families)
	return l
}

var familySeed = maphash.MakeSeed()

// Family returns a hash that is the same for URLs that differ only in their segment number.
func Family(url string) uint64 {
	start, end := numberIn(url)
	return maphash.Comparable(familySeed, [2]string{url[:start], url[end:]})
}

// Stem returns a URL up to its segment number or, if it has none, its extension.
func Stem(url string) string {
	start, _ := numberIn(url)
	return url[:start]
}

// numberIn finds the last run of digits in a URL's path, short of its extension. If there is none, the run is empty.
func numberIn(url string) (start, end int) {
	site, _, query := SplitURL(url)
	name := url[:len(url)-len(query)]
	if dot := strings.LastIndexByte(name, '.'); dot > max(len(site), strings.LastIndexByte(name, '/')) {
		name = name[:dot]
	}
	isDigit := func(i int) bool { return name[i] >= '0' && name[i] <= '9' }
	for end = len(name); end > len(site) && !isDigit(end-1); {
		end--
	}
	if end == len(site) {
		return len(name), len(name)
	}
	for start = end; start > len(site) && isDigit(start-1); {
		start--
	}
	return start, end
}

// Find implements Segments.
func (l *List) Find(url string) (Segment, bool) {
	if i, ok := l.byURL[url]; ok {
		return l.All[i], true
	}
	return Segment{}, false
}

// At implements Segments.
func (l *List) At(atSec float64) (Segment, bool) {
	i := sort.Search(len(l.All), func(i int) bool { return l.All[i].StartSec > atSec }) - 1
	if i < 0 || atSec >= l.All[i].StartSec+l.All[i].DurationSec {
		return Segment{}, false
	}
	return l.All[i], true
}

// First implements Segments.
func (l *List) First() (Segment, bool) {
	if len(l.All) == 0 {
		return Segment{}, false
	}
	return l.All[0], true
}

// WeightBytes estimates the memory that the list takes, with an index of it.
func (l *List) WeightBytes() (sum int64) {
	for i := range l.All {
		sum += int64(200 + len(l.All[i].URL))
	}
	return sum
}

// Each implements Segments.
func (l *List) Each() iter.Seq[Segment] { return slices.Values(l.All) }
