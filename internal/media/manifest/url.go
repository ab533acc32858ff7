package manifest

import (
	"fmt"
	"strings"
)

// Resolve resolves ref against the absolute URL base as RFC 3986 does. Unlike
// net/url it leaves escapes as they are and accepts templates. It drops a
// fragment, and escapes only what a browser would.
func Resolve(base, ref string) string {
	ref, _, _ = strings.Cut(strings.TrimSpace(ref), "#")
	site, basePath, _ := SplitURL(base)
	switch {
	case ref == "":
		return base
	case hasScheme(ref):
		if !strings.Contains(ref, "://") {
			return ref
		}
	case strings.HasPrefix(ref, "//"):
		ref = site[:strings.IndexByte(site, ':')+1] + ref
	case ref[0] == '/':
		ref = site + ref
	case ref[0] == '?':
		ref = site + basePath + ref
	default:
		ref = site + basePath[:strings.LastIndexByte(basePath, '/')+1] + ref
	}
	site, path, query := SplitURL(ref)
	return site + escapeAsBrowser(removeDots(path)+query)
}

// SplitURL cuts an absolute URL into scheme and authority, a path of at least
// "/", and the query with its "?".
func SplitURL(url string) (site, path, query string) {
	if i := strings.IndexByte(url, '?'); i >= 0 {
		url, query = url[:i], url[i:]
	}
	authority := 0
	if i := strings.Index(url, "://"); i >= 0 {
		authority = i + len("://")
	}
	if i := strings.IndexByte(url[authority:], '/'); i >= 0 {
		return url[:authority+i], url[authority+i:], query
	}
	return url, "/", query
}

func hasScheme(ref string) bool {
	for i, c := range ref {
		switch {
		case c == ':':
			return i > 0
		case c >= 'a' && c <= 'z', c >= 'A' && c <= 'Z',
			i > 0 && (c >= '0' && c <= '9' || c == '+' || c == '-' || c == '.'):
		default:
			return false
		}
	}
	return false
}

func removeDots(path string) string {
	if !strings.Contains(path, "/.") {
		return path
	}
	var kept []string
	parts := strings.Split(path[1:], "/")
	for i, part := range parts {
		if part != "." && part != ".." {
			kept = append(kept, part)
			continue
		}
		if part == ".." && len(kept) > 0 {
			kept = kept[:len(kept)-1]
		}
		if i == len(parts)-1 {
			kept = append(kept, "")
		}
	}
	return "/" + strings.Join(kept, "/")
}

func escapeAsBrowser(s string) string {
	needsEscape := func(r rune) bool { return r == ' ' || r > '~' || r == '"' || r == '<' || r == '>' }
	if !strings.ContainsFunc(s, needsEscape) {
		return s
	}
	var escaped []byte
	for _, c := range []byte(s) {
		if needsEscape(rune(c)) {
			escaped = fmt.Appendf(escaped, "%%%02X", c)
		} else {
			escaped = append(escaped, c)
		}
	}
	return string(escaped)
}

// WithoutParameters removes the query parameters whose raw name drop reports,
// and leaves every other byte as it is.
func WithoutParameters(url string, drop func(name string) bool) string {
	path, query, ok := strings.Cut(url, "?")
	if !ok {
		return url
	}
	var kept []string
	dropped := false
	for parameter := range strings.SplitSeq(query, "&") {
		if name, _, _ := strings.Cut(parameter, "="); drop(name) {
			dropped = true
		} else {
			kept = append(kept, parameter)
		}
	}
	switch {
	case !dropped:
		return url
	case len(kept) == 0:
		return path
	}
	return path + "?" + strings.Join(kept, "&")
}
