package manifest

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// An element is an XML element without namespaces. The methods accept nil.
type element struct {
	name     string
	attrs    []xml.Attr
	children map[string][]*element // by name, so that looking for one takes no time however many there are
	text     []byte
	// start and end are where it stands in the document, with its tags.
	start, end int
}

// parseXML forgives what players forgive, unless it is to be strict.
func parseXML(text []byte, strict bool) (*element, error) {
	decoder := xml.NewDecoder(bytes.NewReader(text))
	decoder.Strict = strict
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil } // it is UTF-8 by now
	open := []*element{{}}
	for count := 0; ; {
		start := int(decoder.InputOffset())
		token, err := decoder.Token()
		if err != nil {
			return nil, fmt.Errorf("it is not well-formed XML: %w", err)
		}
		parent := open[len(open)-1]
		switch t := token.(type) {
		case xml.StartElement:
			count++
			if count > maxElements || len(open) > maxDepth {
				return nil, fmt.Errorf("it has more than %d elements, or nests them more than %d deep",
					maxElements, maxDepth)
			}
			e := newElement(t)
			e.start = start
			parent.adopt(e)
			open = append(open, e)
		case xml.EndElement:
			parent.end = int(decoder.InputOffset())
			open = open[:len(open)-1]
			if len(open) == 1 {
				return parent, nil
			} else if len(open) == 0 {
				return nil, errors.New("it is not well-formed XML")
			}
		case xml.CharData:
			if parent.name == "BaseURL" || parent.name == "Label" {
				t = bytes.TrimSpace(t)
				parent.text = append(parent.text, t[:min(len(t), maxURLBytes+1-len(parent.text))]...)
			}
		}
	}
}

// newElement bounds what the renditions that inherit from an element each have to read. A URL that it cuts is too long
// anyway.
func newElement(start xml.StartElement) *element {
	const maxAttributes = 128
	e := &element{name: start.Name.Local, attrs: start.Attr[:min(len(start.Attr), maxAttributes)]}
	for i := range e.attrs {
		value := strings.TrimSpace(e.attrs[i].Value)
		e.attrs[i].Value = value[:min(len(value), maxURLBytes+1)]
	}
	return e
}

// An element keeps at most this many children of a kind that describes its renditions.
const maxDescriptors = 64

// readKinds are the elements that are read, and whether they are descriptors. All others are dropped.
var readKinds = map[string]bool{
	"MPD": false, "Period": false, "AdaptationSet": false, "Representation": false, "S": false, "SegmentURL": false,
	"BaseURL": true, "SegmentBase": true, "SegmentList": true, "SegmentTemplate": true, "SegmentTimeline": true,
	"Initialization":    true,
	"EssentialProperty": true, "SupplementalProperty": true, "ContentProtection": true, "UrlQueryInfo": true,
	"ExtUrlQueryInfo": true,
	"Role":            true, "Accessibility": true, "Viewpoint": true, "FramePacking": true, "Label": true,
	"ContentComponent": true,
	"Location":         true, "PatchLocation": true, "ContentSteering": true, "Preselection": true, "EventStream": true,
}

func (e *element) adopt(child *element) {
	isDescriptor, isRead := readKinds[child.name]
	if !isRead || (isDescriptor && len(e.children[child.name]) == maxDescriptors) {
		return
	}
	if e.children == nil {
		e.children = map[string][]*element{}
	}
	e.children[child.name] = append(e.children[child.name], child)
}

func (e *element) attr(name string) string {
	if e != nil {
		for _, a := range e.attrs {
			if a.Name.Local == name {
				return a.Value
			}
		}
	}
	return ""
}

// all returns the children of that name. The list must not be changed.
func (e *element) all(name string) []*element {
	if e == nil {
		return nil
	}
	return e.children[name]
}

// levels are elements that inherit from each other, the innermost first.
type levels []*element

func (l levels) attr(name string) string {
	for _, e := range l {
		if value := e.attr(name); value != "" {
			return value
		}
	}
	return ""
}

// integer returns fallback for an attribute that is missing, negative or no number.
func (l levels) integer(name string, fallback int64) int64 {
	if n, err := strconv.ParseInt(l.attr(name), 10, 63); err == nil && n >= 0 {
		return n
	} else if x := l.decimal(name); x >= 0 { // such as 2000.0
		return int64(math.Round(x))
	}
	return fallback
}

// decimal is NaN for an attribute that is missing or no such number.
func (l levels) decimal(name string) float64 {
	if text := l.attr(name); strings.Contains(text, ".") {
		if x, err := strconv.ParseFloat(text, 64); err == nil && x < 1<<53 {
			return x
		}
	}
	return math.NaN()
}

// all returns the children of that name from every level.
func (l levels) all(name string) (found levels) {
	for _, e := range l {
		found = append(found, e.all(name)...)
	}
	return found
}

// nearest returns the children of that name from the innermost level that has any.
func (l levels) nearest(name string) levels {
	for _, e := range l {
		if found := e.all(name); len(found) > 0 {
			return found
		}
	}
	return nil
}

var isoDuration = regexp.MustCompile(
	`^P(?:([\d.]+)Y)?(?:([\d.]+)M)?(?:([\d.]+)D)?(?:T(?:([\d.]+)H)?(?:([\d.]+)M)?(?:([\d.]+)S)?)?$`)

// seconds reads an xs:duration, and is NaN if there is none.
func seconds(duration string) float64 {
	match := isoDuration.FindStringSubmatch(duration)
	if match == nil {
		return math.NaN()
	}
	total := 0.0
	for i, unitSec := range []float64{365 * 86400, 30 * 86400, 86400, 3600, 60, 1} {
		value, _ := strconv.ParseFloat(match[i+1], 64)
		total += min(value, 1e12) * unitSec
	}
	return total
}
