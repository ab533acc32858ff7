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
	children []*element
	text     []byte
}

func parseXML(text []byte) (*element, error) {
	decoder := xml.NewDecoder(bytes.NewReader(text))
	decoder.Strict = false
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil } // it is UTF-8 by now
	open := []*element{{}}
	for count := 0; ; {
		token, err := decoder.Token()
		if err != nil {
			return nil, fmt.Errorf("it is not well-formed XML: %w", err)
		}
		parent := open[len(open)-1]
		switch t := token.(type) {
		case xml.StartElement:
			if count++; count > maxElements || len(open) > maxDepth {
				return nil, fmt.Errorf("it has more than %d elements, or nests them more than %d deep", maxElements, maxDepth)
			}
			e := &element{name: t.Name.Local, attrs: t.Attr}
			parent.children, open = append(parent.children, e), append(open, e)
		case xml.EndElement:
			if open = open[:len(open)-1]; len(open) == 1 {
				return parent, nil
			} else if len(open) == 0 {
				return nil, errors.New("it is not well-formed XML")
			}
		case xml.CharData:
			if parent.name == "BaseURL" {
				parent.text = append(parent.text, t...)
			}
		}
	}
}

func (e *element) attr(name string) string {
	if e != nil {
		for _, a := range e.attrs {
			if a.Name.Local == name {
				return strings.TrimSpace(a.Value)
			}
		}
	}
	return ""
}

func (e *element) all(name string) (found []*element) {
	if e != nil {
		for _, child := range e.children {
			if child.name == name {
				found = append(found, child)
			}
		}
	}
	return found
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
	}
	return fallback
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

var isoDuration = regexp.MustCompile(`^P(?:([\d.]+)Y)?(?:([\d.]+)M)?(?:([\d.]+)D)?(?:T(?:([\d.]+)H)?(?:([\d.]+)M)?(?:([\d.]+)S)?)?$`)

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
