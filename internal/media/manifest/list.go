package manifest

import "sort"

// A List is segments that are named one by one.
type List struct {
	All   []Segment // in order of time; read only
	byURL map[string]int32
}

func newList(segments []Segment) *List {
	l := &List{All: segments, byURL: make(map[string]int32, len(segments))}
	for i, s := range segments {
		if first, ok := l.byURL[s.URL]; !ok {
			l.byURL[s.URL] = int32(i)
		} else if segments[first].Never == "" {
			// A request does not say which of the places it is for.
			segments[first].Never = "listed more than once"
		}
	}
	return l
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
