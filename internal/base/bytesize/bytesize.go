// Package bytesize reads and writes sizes like 10GB.
package bytesize

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

// A Size is a number of bytes. GB means 10⁹ bytes and GiB means 2³⁰.
type Size int64

// UnmarshalText reads a size with an optional unit, in any letter case.
func (s *Size) UnmarshalText(text []byte) error {
	n, err := humanize.ParseBytes(strings.TrimSpace(string(text)))
	// humanize drops commas, which would read "1,5GB" as 15 GB.
	if err != nil || n > math.MaxInt64 || strings.Contains(string(text), ",") {
		return fmt.Errorf("%.40q is not a size; write it like 500MB or 1.5GB", text)
	}
	*s = Size(n)
	return nil
}

// UnmarshalJSON reads a number of bytes or a string.
func (s *Size) UnmarshalJSON(data []byte) error {
	return s.UnmarshalText([]byte(strings.Trim(string(data), `"`)))
}

// MarshalText writes the size exactly.
func (s Size) MarshalText() ([]byte, error) {
	n, unit := int64(s), "B"
	for _, next := range []string{"kB", "MB", "GB", "TB"} {
		if n == 0 || n%1000 != 0 {
			break
		}
		n, unit = n/1000, next
	}
	return []byte(strconv.FormatInt(n, 10) + unit), nil
}

// String returns the size rounded for people.
func (s Size) String() string { return humanize.Bytes(uint64(max(s, 0))) }
