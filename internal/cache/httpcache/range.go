package httpcache

import (
	"errors"
	"math"
	"strconv"
	"strings"
)

// A Range is one byte range as requested. First is negative for the last −First bytes.
type Range struct{ First, Last int64 }

const openEnded = math.MaxInt64 - 1

// ParseRange reads a Range field. It reports false for one that is to be
// ignored: malformed, in another unit, or with several ranges.
func ParseRange(value string) (Range, bool) {
	unit, spec, _ := strings.Cut(value, "=")
	firstText, lastText, hasDash := strings.Cut(strings.TrimSpace(spec), "-")
	first, firstOK := position(firstText)
	last, lastOK := position(lastText)
	switch {
	case !hasDash || !strings.EqualFold(unit, "bytes"):
		return Range{}, false
	case firstText == "" && last == 0:
		return Range{openEnded, openEnded}, lastOK // can never be satisfied
	case firstText == "":
		return Range{-last, openEnded}, lastOK
	case lastText == "":
		return Range{first, openEnded}, firstOK
	}
	return Range{first, last}, firstOK && lastOK && first <= last
}

func position(text string) (int64, bool) {
	n, err := strconv.ParseUint(text, 10, 63)
	return int64(min(n, openEnded)), err == nil ||
		(errors.Is(err, strconv.ErrRange) && strings.Trim(text, "0123456789") == "")
}

// IsClosed reports whether the range names its first and its last byte. Low-latency players name a last one that no
// file reaches.
func (r Range) IsClosed() bool { return r.First >= 0 && r.Last < 1<<50 }

// String returns the range as it stands after "bytes=".
func (r Range) String() string {
	switch first := strconv.FormatInt(r.First, 10); {
	case r.First < 0:
		return first
	case r.Last == openEnded:
		return first + "-"
	default:
		return first + "-" + strconv.FormatInt(r.Last, 10)
	}
}

// IsWhole reports whether the range is "0-".
func (r Range) IsWhole() bool { return r == Range{0, openEnded} }

// Within returns the part of an object that the range covers. length is 0 if it cannot be satisfied.
func (r Range) Within(sizeBytes int64) (offset, length int64) {
	offset = r.First
	if offset < 0 {
		offset = max(0, sizeBytes+r.First)
	}
	return offset, max(0, min(r.Last+1, sizeBytes)-offset)
}

// ParseContentRange reads "bytes FIRST-LAST/TOTAL". totalBytes is −1 if the origin does not know it yet.
func ParseContentRange(value string) (offset, length, totalBytes int64, ok bool) {
	spec, totalText, _ := strings.Cut(value, "/")
	r, ok := ParseRange(strings.Replace(spec, " ", "=", 1))
	if totalText == "*" {
		return r.First, r.Last + 1 - r.First, -1, ok && r.First >= 0
	}
	totalBytes, totalOK := position(totalText)
	return r.First, r.Last + 1 - r.First, totalBytes, ok && totalOK && r.First >= 0 && r.Last < totalBytes
}
