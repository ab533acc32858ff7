// Package secret keeps viewers' credentials out of what the edge logs, shows and stores.
package secret

import (
	"bytes"
	"iter"
	"regexp"
	"slices"
	"strings"
)

// names are how the parameters that carry credentials end, in any letter case.
const names = `(?:token|__token__|tokenhash|hmac|sig|signature|hdnts|hdntl|hdnea|policy|` +
	`jwt|auth|auth_key|key|secret|session|sessionid|session_id|md5|credential)`

var (
	pathToken = regexp.MustCompile(`(?i)[^/]*(?:` + names + `(?:=|%3D)|eyJ[\w-]{10,}\.)[^/]*`)
	// In some layouts the name is a folder, and the token the next one.
	folderToken = regexp.MustCompile(`(?i)/(token|sig|signature|session)/[^/]{8,}/`)
	// Wowza puts its token, in base64, into the names of playlists and segments.
	wowzaToken = regexp.MustCompile(`_tk[A-Za-z0-9=%-]{24,}`)
	tokenName  = regexp.MustCompile(`(?i)` + names + `$`)
)

// Blank replaces the parts of a path that look like credentials. The query must have been cut off.
func Blank(path string) string {
	lower := strings.ToLower(path)
	if strings.Contains(lower, "/token/") || strings.Contains(lower, "/sig") || strings.Contains(lower, "/session/") {
		path = folderToken.ReplaceAllString(path, "/$1/(token)/")
	}
	if strings.Contains(path, "_tk") {
		path = wowzaToken.ReplaceAllLiteralString(path, "_tk(token)")
	}
	if !strings.ContainsAny(path, "=%") && !strings.Contains(path, "eyJ") {
		return path
	}
	return pathToken.ReplaceAllLiteralString(path, "(token)")
}

// BlankURL is Blank for a whole URL. Any parameter may be a credential, so of a query only the "?" is left.
func BlankURL(url string) string {
	path, _, hasQuery := strings.Cut(url, "?")
	if hasQuery {
		return Blank(path) + "?"
	}
	return Blank(path)
}

// InURL reports whether a URL has something that looks like a credential.
func InURL(url string) bool {
	path, query, _ := strings.Cut(url, "?")
	return Blank(path) != path || (query != "" && InText([]byte("?"+query), nil))
}

// InText reports whether a text such as a manifest has something that looks like a credential,
// or a parameter with one of the given names.
func InText(text []byte, names []string) bool {
	harmless := map[string]bool{} // a playlist repeats its names on every line
	for name, value := range parameters(text) {
		if harmless[string(name)] {
			continue
		}
		if slices.Contains(names, string(name)) || (len(value) > 0 && tokenName.Match(name)) {
			return true
		}
		if len(value) > 0 {
			harmless[string(name)] = true
		}
	}
	return bytes.Contains(text, []byte("/eyJ")) || bytes.Contains(text, []byte("=eyJ"))
}

// HasParameter reports whether a text has a parameter with one of the given names.
func HasParameter(text []byte, names []string) bool {
	for name := range parameters(text) {
		if slices.Contains(names, string(name)) {
			return true
		}
	}
	return false
}

// parameters yields each name=value that stands in a URL's query or path. A value is cut to its first byte.
func parameters(text []byte) iter.Seq2[[]byte, []byte] {
	const maxNameBytes = 64
	return func(yield func(name, value []byte) bool) {
		for rest := text; ; {
			before, after, found := bytes.Cut(rest, []byte("="))
			if !found {
				return
			}
			rest, before = after, before[max(0, len(before)-maxNameBytes):]
			start := bytes.LastIndexAny(before, "?&;/~\n\" ,:")
			if bytes.HasPrefix(after, []byte(`"`)) || start < 0 || before[start] == ',' || before[start] == ':' {
				continue // an attribute of a tag
			}
			if !yield(before[start+1:], after[:min(1, len(after))]) {
				return
			}
		}
	}
}
