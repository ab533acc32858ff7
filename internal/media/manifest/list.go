package manifest

import (
	"cmp"
	"hash/maphash"
	"iter"
	"slices"
	"sort"
	"strings"
)

// A List is segments that are named one by one, in order of time. It is packed, because a film has thousands in each
// rendition.
type List struct {
	// Families holds the Family of every URL, once. Numbered segments have one between them.
	Families []uint64

	urls    string // all in a row
	entries []entry
	shapes  []Segment // what stretches of segments have in common
	byURL   []int32
}

type entry struct {
	startSec, durationSec float64
	urlEnd, shape         int32
}

func newList(segments []Segment) *List {
	l := &List{entries: make([]entry, len(segments)), byURL: make([]int32, len(segments))}
	sizeBytes := 0
	for i := range segments {
		l.byURL[i], sizeBytes = int32(i), sizeBytes+len(segments[i].URL)
	}
	slices.SortFunc(l.byURL, func(a, b int32) int {
		return cmp.Or(strings.Compare(segments[a].URL, segments[b].URL), cmp.Compare(a, b))
	})
	l.byURL = slices.CompactFunc(l.byURL, func(a, b int32) bool {
		first := &segments[min(a, b)]
		same := first.URL == segments[max(a, b)].URL
		if same { // a request does not say which of the places it is for
			first.Never = cmp.Or(first.Never, "listed more than once")
		}
		return same
	})
	var urls strings.Builder
	urls.Grow(sizeBytes)
	for i, s := range segments {
		if family := Family(s.URL); i == 0 || family != l.Families[len(l.Families)-1] {
			l.Families = append(l.Families, family)
		}
		urls.WriteString(s.URL)
		shape := s
		shape.URL = ""
		shape.StartSec = 0
		shape.DurationSec = 0
		if i == 0 || shape != l.shapes[len(l.shapes)-1] {
			l.shapes = append(l.shapes, shape)
		}
		l.entries[i] = entry{s.StartSec, s.DurationSec, int32(urls.Len()), int32(len(l.shapes) - 1)}
	}
	slices.Sort(l.Families)
	l.urls, l.Families = urls.String(), slices.Compact(l.Families)
	return l
}

// Len returns the number of segments.
func (l *List) Len() int { return len(l.entries) }

func (l *List) url(i int32) string {
	if i == 0 {
		return l.urls[:l.entries[0].urlEnd]
	}
	return l.urls[l.entries[i-1].urlEnd:l.entries[i].urlEnd]
}

// Nth returns a segment, counting from 0.
func (l *List) Nth(i int) Segment {
	e := &l.entries[i]
	s := l.shapes[e.shape]
	s.URL = l.url(int32(i))
	s.StartSec = e.startSec
	s.DurationSec = e.durationSec
	return s
}

// Last returns the latest segment.
func (l *List) Last() (Segment, bool) {
	if l.Len() == 0 {
		return Segment{}, false
	}
	return l.Nth(l.Len() - 1), true
}

// CommonPrefix returns how all of its URLs begin.
func (l *List) CommonPrefix() string {
	if l.Len() == 0 {
		return ""
	}
	first := l.url(l.byURL[0])
	last := l.url(l.byURL[len(l.byURL)-1])
	n := 0
	for n < min(len(first), len(last)) && first[n] == last[n] {
		n++
	}
	return first[:n]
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
	at, ok := slices.BinarySearchFunc(l.byURL, url, func(i int32, url string) int {
		return strings.Compare(l.url(i), url)
	})
	if ok {
		return l.Nth(int(l.byURL[at])), true
	}
	return Segment{}, false
}

// At implements Segments.
func (l *List) At(atSec float64) (Segment, bool) {
	i := sort.Search(l.Len(), func(i int) bool { return l.entries[i].startSec > atSec }) - 1
	if i < 0 || atSec >= l.entries[i].startSec+l.entries[i].durationSec {
		return Segment{}, false
	}
	return l.Nth(i), true
}

// First implements Segments.
func (l *List) First() (Segment, bool) {
	if l.Len() == 0 {
		return Segment{}, false
	}
	return l.Nth(0), true
}

// WeightBytes estimates the memory that the list takes, with an index of it.
func (l *List) WeightBytes() int64 {
	return int64(len(l.urls) + 28*l.Len() + 200*len(l.shapes) + 64*len(l.Families))
}

// Each implements Segments.
func (l *List) Each() iter.Seq[Segment] {
	return func(yield func(Segment) bool) {
		for i := 0; i < l.Len() && yield(l.Nth(i)); i++ {
			continue
		}
	}
}

// Equal reports whether two lists have the same segments.
func (l *List) Equal(other *List) bool {
	return l.urls == other.urls && slices.Equal(l.entries, other.entries) && slices.Equal(l.shapes, other.shapes)
}
