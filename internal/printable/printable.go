// Package printable makes text from outside safe to show on a terminal.
package printable

import (
	"strconv"
	"strings"
	"unicode"
)

// Text quotes text that holds control characters, so that it cannot steer a terminal.
func Text(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) || r == unicode.ReplacementChar }) {
		return strconv.Quote(text)
	}
	return text
}
