package token

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// A Suggestion is arguments for [New]. It holds no token.
type Suggestion struct{ Parameters, Paths []string }

// IsZero reports whether it suggests nothing.
func (s Suggestion) IsZero() bool { return len(s.Parameters)+len(s.Paths) == 0 }

// With returns the union of two.
func (s Suggestion) With(more Suggestion) Suggestion {
	union := func(a, b []string) []string { return slices.Compact(slices.Sorted(slices.Values(slices.Concat(a, b)))) }
	return Suggestion{union(s.Parameters, more.Parameters), union(s.Paths, more.Paths)}
}

// Lines returns it as lines of a settings file.
func (s Suggestion) Lines() (lines []string) {
	for i, list := range [][]string{s.Parameters, s.Paths} {
		if len(list) > 0 {
			lines = append(lines, fmt.Sprintf("%s = ['%s']", []string{"viewer-param", "viewer-path"}[i],
				strings.Join(list, "', '")))
		}
	}
	return lines
}

// leastTokenBytes keeps a counter or a rung's name from being taken for a token.
const leastTokenBytes = 6

var (
	plainName = regexp.MustCompile(`^[\w.~-]{1,40}$`)
	// companion matches the parameters that go with a signature, and may be alike in two URLs by chance.
	companion = regexp.MustCompile(
		`(?i)^(?:e|st|exp|expires?|expiry|key-pair-id|awsaccesskeyid|keyname|validfrom|validto)$`)
	// azureSAS matches the parameters of a shared access signature, which is known by its sig and sv.
	azureSAS    = regexp.MustCompile(`^(?:s[eiprstv]|s(?:ip|pr|rt|dd|es|kt|ke|ks|kv|cid|koid|ktid|aoid|uoid))$`)
	signedQuery = regexp.MustCompile(`(?i)^(?:x-(?:amz|goog)-|wowzatoken)`)
	wowzaToken  = regexp.MustCompile(`_tk[A-Za-z0-9=%_-]{16,}`)
	namedFolder = regexp.MustCompile(`^[A-Za-z_-]{1,30}=`)
	namePart    = regexp.MustCompile(`[_.~-]?[^_.~-]*`)
	lettered    = regexp.MustCompile(`^([_.~-]?[A-Za-z]{0,4})\d+$`)
)

// Suggest compares two viewers' URLs of one object. They may be the same, if there is only one; it then goes by what
// looks like a token.
func Suggest(a, b string) (s Suggestion) {
	_, pathA, queryA := manifest.SplitURL(a)
	_, pathB, queryB := manifest.SplitURL(b)
	own, theirs := parametersOf(queryA), parametersOf(queryB)
	names := slices.Concat(slices.Collect(maps.Keys(own)), slices.Collect(maps.Keys(theirs)))
	isToken := func(name string) bool {
		return own[name] != theirs[name] || secret.InText([]byte("?"+name+"="+own[name]), nil)
	}
	isCompanion := func(name string) bool {
		isSAS := own["sig"] != "" && own["sv"] != "" && azureSAS.MatchString(name)
		return isSAS ||
			((companion.MatchString(name) || signedQuery.MatchString(name)) && slices.ContainsFunc(names, isToken))
	}
	for _, name := range names {
		if !plainName.MatchString(name) || (!isToken(name) && !isCompanion(name)) {
			continue
		}
		if prefix := signedQuery.FindString(name); prefix != "" {
			name = prefix + "*"
		}
		s.Parameters = append(s.Parameters, name)
	}
	partsA, partsB := strings.Split(pathA, "/"), strings.Split(pathB, "/")
	for i := 1; i < len(partsA) && len(partsA) == len(partsB); i++ {
		switch isName := i == len(partsA)-1; {
		case isName:
			s.Paths = append(s.Paths, namePatterns(partsA[i], partsB[i])...)
		case partsA[i] != partsB[i], secret.Blank("/"+partsA[i]) != "/"+partsA[i]:
			s.Paths = append(s.Paths, folderPatterns(i-1, partsA[i], partsB[i])...)
		}
	}
	return s.With(Suggestion{})
}

func parametersOf(query string) map[string]string {
	found := map[string]string{}
	for parameter := range strings.SplitSeq(strings.TrimPrefix(query, "?"), "&") {
		name, value, _ := strings.Cut(parameter, "=")
		found[name] = value
	}
	return found
}

// shapeOf returns a narrow pattern that matches two tokens, so that it is unlikely to match a title's name.
func shapeOf(a, b string) string {
	class, least := `[^/]`, min(len(a), len(b))
	if both := a + b; strings.Trim(both, "0123456789") == "" {
		class = `\d`
	} else if strings.Trim(both, "0123456789abcdefABCDEF-") == "" {
		class = `[0-9a-fA-F-]`
	}
	return fmt.Sprintf("%s{%d,}", class, max(leastTokenBytes, least/8*6))
}

func folderPatterns(foldersBefore int, a, b string) []string {
	if name := namedFolder.FindString(a); name != "" && strings.HasPrefix(b, name) {
		return []string{"/" + name + "[^/]*"}
	} else if min(len(a), len(b)) < leastTokenBytes || !strings.ContainsAny(a+b, "0123456789") {
		return nil
	}
	return []string{fmt.Sprintf(`^%s(/%s)/`, strings.Repeat(`/[^/]*`, foldersBefore), shapeOf(a, b))}
}

func namePatterns(a, b string) (patterns []string) {
	// Wowza's token may hold underscores, and a segment's rendition and number follow it.
	if wowzaToken.MatchString(a) && wowzaToken.MatchString(b) {
		patterns = []string{`(_tk[^/.]{16,}?)(?:_\d+|_mpd)?\.`}
		rules, _ := New(nil, patterns) // it is sound
		a, b = rules.Shared("/" + a)[1:], rules.Shared("/" + b)[1:]
	}
	partsA := namePart.FindAllString(a, -1)
	partsB := namePart.FindAllString(b, -1)
	for i := 0; i < len(partsA) && len(partsA) == len(partsB); i++ {
		own := lettered.FindStringSubmatch(partsA[i])
		theirs := lettered.FindStringSubmatch(partsB[i])
		switch least := min(len(partsA[i]), len(partsB[i])); {
		case partsA[i] == partsB[i], least <= leastTokenBytes:
		case own != nil && theirs != nil && own[1] == theirs[1]:
			if len(own[1]) > 1 && i > 0 { // a bare number may be a segment's time
				patterns = append(patterns, regexp.QuoteMeta(own[1])+`\d{5,}`)
			}
		case i > 0 && partsA[i][0] == partsB[i][0]:
			patterns = append(patterns,
				`(`+regexp.QuoteMeta(partsA[i][:1])+
					strings.Replace(strings.Replace(shapeOf(partsA[i][1:], partsB[i][1:]), `[^/]`, `[0-9A-Za-z]`, 1),
						`F-]`, `F]`, 1)+`)[^/]*$`)
		case i == 0:
			patterns = append(patterns,
				`/(`+strings.Replace(shapeOf(partsA[i], partsB[i]), `[^/]`, `[0-9A-Za-z]`, 1)+`)[_.~-][^/]*$`)
		}
	}
	return patterns
}
