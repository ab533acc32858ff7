// Package secret keeps viewers' credentials out of what the edge logs and shows.
package secret

import (
	"regexp"
	"strings"
)

var pathToken = regexp.MustCompile(`(?i)[^/]*(?:(?:token|hmac|sig|signature|hdnts|hdntl|policy|jwt|auth|key|session|sessionid)(?:=|%3D)|eyJ[\w-]{10,}\.)[^/]*`)

// Blank replaces the parts of a path that look like credentials. The query must have been cut off.
func Blank(path string) string {
	if !strings.ContainsAny(path, "=%") && !strings.Contains(path, "eyJ") {
		return path
	}
	return pathToken.ReplaceAllLiteralString(path, "(token)")
}
