package textfile

import (
	"strconv"
	"strings"
	"unicode"
)

// Printable quotes text that holds control characters, so that it cannot steer a terminal.
func Printable(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) || r == unicode.ReplacementChar }) {
		return strconv.Quote(text)
	}
	return text
}
