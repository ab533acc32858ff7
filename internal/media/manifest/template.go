package manifest

import (
	"errors"
	"fmt"
	"iter"
	"strconv"
	"strings"
)

// mark stands around a variable while a template is resolved as a URL. XML cannot hold it.
const mark = "\x01"

// A Template is a SegmentTemplate with all but $Number$ and $Time$ filled in.
type Template struct {
	literals  []string // one more than variables
	variables []variable
	initURL   string
	timeline  *timeline
}

type variable struct {
	isTime bool
	width  int // the least number of digits
}

// fillTemplate replaces the identifiers that are the same for all segments, and marks the others.
func fillTemplate(template, id string, bandwidth int64) (string, []variable, error) {
	const maxWidth, maxIdentifiers = 32, 32
	parts := strings.Split(template, "$")
	if len(parts)%2 == 0 || len(parts) > 2*maxIdentifiers || len(id) > maxURLBytes {
		return "", nil, errors.New("its template has a stray $")
	}
	var variables []variable
	for i := 1; i < len(parts); i += 2 {
		name, format, hasFormat := strings.Cut(parts[i], "%")
		width, err := strconv.Atoi("0" + strings.TrimSuffix(format, "d"))
		if hasFormat && (err != nil || width > maxWidth) {
			return "", nil, fmt.Errorf("its template has the unknown format %.20q", format)
		}
		switch name {
		case "":
			parts[i] = "$"
		case "RepresentationID":
			parts[i] = id
		case "Bandwidth":
			parts[i] = fmt.Sprintf("%0*d", width, bandwidth)
		case "Number", "Time":
			parts[i] = mark + strconv.Itoa(len(variables)) + mark
			variables = append(variables, variable{name == "Time", width})
		default:
			return "", nil, fmt.Errorf("its template has the unknown identifier %.20q", name)
		}
	}
	return strings.Join(parts, ""), variables, nil
}

// newTemplate takes a resolved URL from fillTemplate. Variables in an ignored
// parameter or a fragment are gone from it.
func newTemplate(markedURL string, variables []variable, initURL string, line *timeline) (*Template, error) {
	t := &Template{initURL: initURL, timeline: line}
	for i, part := range strings.Split(markedURL, mark) {
		if i%2 == 0 {
			t.literals = append(t.literals, part)
		} else if n, err := strconv.Atoi(part); err == nil && n >= 0 && n < len(variables) {
			t.variables = append(t.variables, variables[n])
		}
	}
	if len(t.variables) == 0 || len(t.literals) != len(t.variables)+1 {
		return nil, errors.New("its template has neither $Number$ nor $Time$")
	}
	return t, nil
}

// Stem returns how every URL of the template begins, up to a run of digits.
func (t *Template) Stem() string { return strings.TrimRight(t.literals[0], "0123456789") }

// String returns the template's URL with # for each variable.
func (t *Template) String() string { return strings.Join(t.literals, "#") }

func (t *Template) appendURL(url []byte, s slot) []byte {
	for i, v := range t.variables {
		value := s.number
		if v.isTime {
			value = s.time
		}
		var room [20]byte
		digits := strconv.AppendInt(room[:0], value, 10)
		url = append(url, t.literals[i]...)
		for range v.width - len(digits) {
			url = append(url, '0')
		}
		url = append(url, digits...)
	}
	return append(url, t.literals[len(t.variables)]...)
}

// Find reads the first variable from url, and checks that it leads back to url.
func (t *Template) Find(url string) (Segment, bool) {
	rest, ok := strings.CutPrefix(url, t.literals[0])
	if !ok {
		return Segment{}, false
	}
	const maxDigits = 32
	digits := min(maxDigits, len(rest)-len(strings.TrimLeft(rest, "0123456789")))
	var room [256]byte
	for ; digits > 0; digits-- { // the literal that follows may begin with digits
		value, err := strconv.ParseInt(rest[:digits], 10, 63)
		if err != nil || !strings.HasPrefix(rest[digits:], t.literals[1]) {
			continue
		}
		s, found := t.timeline.byNumber(value)
		if t.variables[0].isTime {
			s, found = t.timeline.byTime(value)
		}
		if found && string(t.appendURL(room[:0], s)) == url {
			return t.timeline.segment(s, url, t.initURL), true
		}
	}
	return Segment{}, false
}

// At implements Segments.
func (t *Template) At(atSec float64) (Segment, bool) { return t.segment(t.timeline.bySeconds(atSec)) }

// First implements Segments.
func (t *Template) First() (Segment, bool) { return t.segment(t.timeline.runs[0].slot(0)) }

// Each implements Segments.
func (t *Template) Each() iter.Seq[Segment] {
	return func(yield func(Segment) bool) {
		for _, r := range t.timeline.runs {
			for i := range r.count {
				if s, _ := t.segment(r.slot(i)); !yield(s) {
					return
				}
			}
		}
	}
}

func (t *Template) segment(s slot, found bool) (Segment, bool) {
	if !found {
		return Segment{}, false
	}
	var room [256]byte
	return t.timeline.segment(s, string(t.appendURL(room[:0], s)), t.initURL), true
}

// WeightBytes estimates the memory that the template takes.
func (t *Template) WeightBytes() int64 { return int64(32*len(t.timeline.runs) + len(t.initURL)) }
