// Package token tells what differs between viewers in a URL from what names the object.
package token

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/media/manifest"
)

// Rules say where viewers' tokens are. The methods accept nil, which finds none.
type Rules struct {
	name   *regexp.Regexp // of a parameter
	paths  []*regexp.Regexp
	inText *regexp.Regexp
}

// New takes names of query parameters, in which * stands for any text, and patterns for a part of the path.
// Of a pattern with a group, only the first group is the token. It returns nil if both lists are empty.
func New(parameters, paths []string) (*Rules, error) {
	if len(parameters)+len(paths) == 0 {
		return nil, nil
	}
	r, names := &Rules{}, []string{`\z.`} // which matches nothing
	for _, name := range parameters {
		name = strings.TrimSpace(name)
		if name == "" || strings.ContainsAny(name, "?&= ") {
			return nil, fmt.Errorf("--viewer-param %.60q is no name of a parameter; write it like token or X-Amz-*",
				name)
		}
		names = append(names, strings.ReplaceAll(regexp.QuoteMeta(name), `\*`, `[^=&\s"]*`))
	}
	anyName := `(?i:` + strings.Join(names, "|") + `)`
	inText := []string{`[?&](?:amp;)?` + anyName + `=`}
	for _, pattern := range paths {
		compiled, err := regexp.Compile(pattern)
		if err != nil {
			return nil, fmt.Errorf("--viewer-path: %w", err)
		} else if compiled.MatchString("") || compiled.MatchString("/") {
			return nil, fmt.Errorf(
				"--viewer-path %.60q matches every path; have it match only the token, like /token=[^/]*", pattern)
		}
		r.paths = append(r.paths, compiled)
		inText = append(inText, `(?:`+strings.TrimPrefix(pattern, "^")+`)`)
	}
	var err error
	r.name = regexp.MustCompile(`^` + anyName + `$`)
	r.inText, err = regexp.Compile(strings.Join(inText, "|"))
	return r, err
}

// A Token is what has been cut out of one URL.
type Token struct {
	pieces []piece
	query  string // its parameters, joined by &
}

type piece struct {
	text   string
	before string // all of the URL before it, as it was then
}

// IsZero reports whether the URL had none.
func (t *Token) IsZero() bool { return t.query == "" && len(t.pieces) == 0 }

// String is the same for the same token, whatever it stood in.
func (t *Token) String() string {
	text := t.query
	for _, p := range t.pieces {
		text += "\n" + p.text
	}
	return text
}

// Values returns its parts, for finding them in a text.
func (t *Token) Values() (values []string) {
	for parameter := range strings.SplitSeq(t.query, "&") {
		_, value, _ := strings.Cut(parameter, "=")
		values = append(values, value)
	}
	for _, p := range t.pieces {
		values = append(values, strings.Trim(p.text, "/"))
	}
	return values
}

// InPath returns those of its parts that are not parameters.
func (t *Token) InPath() (parts []string) {
	for _, p := range t.pieces {
		parts = append(parts, p.text)
	}
	return parts
}

// Cut takes an absolute URL or a path, and returns it without its token.
func (r *Rules) Cut(url string) (shared string, t Token) {
	if r == nil {
		return url, t
	}
	site, path, query := manifest.SplitURL(url)
	for _, pattern := range r.paths {
		at := pattern.FindStringSubmatchIndex(path)
		if len(at) > 2 {
			at = at[2:]
		}
		if len(at) == 0 || at[0] == at[1] {
			continue
		}
		start, end := at[0], at[1]
		if start == 0 && (end == len(path) || path[end] != '/') {
			start++ // a path keeps its first slash
		} else if start > 0 && path[start-1] == '/' && end < len(path) && path[end] == '/' {
			start--
		}
		t.pieces = append(t.pieces, piece{path[start:end], site + path[:start]})
		path = path[:start] + path[end:]
	}
	_, t.query, _ = strings.Cut(
		manifest.WithoutParameters(query, func(name string) bool { return !r.name.MatchString(name) }), "?")
	if t.IsZero() {
		return url, t
	}
	return site + path + manifest.WithoutParameters(query, r.name.MatchString), t
}

// Shared is [Rules.Cut] without the token.
func (r *Rules) Shared(url string) string {
	shared, _ := r.Cut(url)
	return shared
}

// InText reports whether a text such as a manifest may hold a token.
func (r *Rules) InText(text []byte) bool { return r != nil && r.inText.Match(text) }

// Sign puts the token into another URL, as far as that has the same place for it. It is right where one token covers
// both.
func (t *Token) Sign(shared string) string {
	for _, p := range slices.Backward(t.pieces) {
		if rest, ok := strings.CutPrefix(shared, p.before); ok {
			shared = p.before + p.text + rest
		}
	}
	switch {
	case t.query == "":
		return shared
	case strings.Contains(shared, "?"):
		return shared + "&" + t.query
	}
	return shared + "?" + t.query
}
