package check

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/base/textfile"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/media/token"
)

// Sharing is what the edge must be told so that two viewers of a title share its segments.
type Sharing struct {
	Origins []string
	Tokens  token.Suggestion
	// These are patterns for the paths of segments, or empty.
	IgnoreSetCookie, IgnoreCacheControl string
	Notes                               []string
}

// A playerPath is the URLs by which one viewer gets to a segment.
type playerPath struct {
	urls     []string // the segment is last
	segments []download
	live     bool
}

// trail loads a title as a player would, up to a segment of its first video. If like is set, it goes for the same
// segment.
func (c *checker) trail(url string, like *playerPath) (t playerPath, err error) {
	var doc *manifest.Document
	var segments manifest.Segments
	for source := (manifest.Source{URL: url}); segments == nil && len(t.urls) < 3; {
		got, err := c.get(source.URL)
		source.URL = got.url
		if err == nil {
			doc, err = manifest.Parse(got.body, source)
		}
		if err != nil {
			return t, err
		}
		t.urls, t.live = append(t.urls, got.url), doc.Live
		if doc.Playlist != nil {
			segments = doc.Playlist.List
			break
		}
		r := firstVideo(doc)
		source = (manifest.Source{URL: r.PlaylistURL, Imports: doc.Variables})
		segments = r.Segments
		if r.FileURL != "" {
			return c.arrive(t, manifest.SpanURL(r.FileURL, manifest.Span{Last: 1 << 16}), "")
		} else if r.PlaylistURL == "" {
			break
		}
	}
	if s, ok := pick(segments, t.live, like); ok {
		return c.arrive(t, s.URL, s.InitURL)
	}
	return t, errors.New("it lists no segment that can be fetched")
}

func firstVideo(doc *manifest.Document) manifest.Rendition {
	for _, set := range doc.Sets {
		if i := slices.IndexFunc(set.Renditions, func(r manifest.Rendition) bool { return r.Video }); i >= 0 {
			return set.Renditions[i]
		}
	}
	return manifest.Rendition{}
}

// pick returns the first segment or, in a live list, the last or the one that is named like another viewer's.
func pick(segments manifest.Segments, live bool, like *playerPath) (picked manifest.Segment, ok bool) {
	if segments == nil {
		return picked, false
	}
	_, isList := segments.(*manifest.List)
	nameOf := func(url string) string { _, own, _ := manifest.SplitURL(url); return path.Base(own) }
	for s := range segments.Each() {
		if s.Gap {
			continue
		}
		picked, ok = s, true
		if !live || !isList || (like != nil && nameOf(s.URL) == nameOf(like.urls[len(like.urls)-1])) {
			break
		}
	}
	return picked, ok
}

func (c *checker) arrive(t playerPath, url, initURL string) (playerPath, error) {
	for _, own := range slices.DeleteFunc([]string{initURL, url}, func(own string) bool { return own == "" }) {
		got, err := c.get(own)
		if err != nil {
			return t, fmt.Errorf("a segment could not be fetched: %w", err)
		}
		file, _, _ := manifest.CutSpan(own)
		t.urls, t.segments = append(t.urls, file), append(t.segments, got)
	}
	return t, nil
}

// compare loads the title as two viewers. shared is how the edge would key a URL.
func (c *checker) compare(first, second string, shared func(url string) string) (s Sharing, err error) {
	a, err := c.trail(first, nil)
	if err != nil {
		return s, err
	}
	b, err := c.trail(second, &a)
	if err != nil {
		return s, err
	} else if len(a.urls) != len(b.urls) {
		return s, errors.New("the two URLs do not lead to the same title")
	}
	last := len(a.urls) - 1
	if same := bytes.Equal(a.segments[len(a.segments)-1].body, b.segments[len(b.segments)-1].body); !same && !a.live {
		return s, errors.New(
			"two viewers got different bytes, as with a watermark or two titles, so nothing may be shared")
	}
	for i := range a.urls {
		if site, _, _ := manifest.SplitURL(a.urls[i]); !slices.Contains(s.Origins, site) {
			s.Origins = append(s.Origins, site)
		}
		s.Tokens = s.Tokens.With(token.Suggest(shared(a.urls[i]), shared(b.urls[i])))
	}
	rules, _ := token.New(s.Tokens.Parameters, s.Tokens.Paths) // a suggestion is sound
	if own := shared(a.urls[last]); rules.Shared(own) != rules.Shared(shared(b.urls[last])) && !a.live {
		s.Notes = append(s.Notes,
			"The two viewers' URLs still differ, in a way that --viewer-path must be told by hand.")
	} else if rules.Shared(own) == own {
		s.Tokens = token.Suggestion{} // the segments have none, and manifests need not be shared
	} else if first == second && rules.Shared(first) != first {
		s.Notes = append(s.Notes,
			"With one URL, the token was guessed by its looks. Give a second viewer's URL to be sure.")
	}
	s.noteHeaders(a.segments)
	return s, nil
}

func (s *Sharing) noteHeaders(segments []download) {
	var extensions []string
	cookies, private := false, false
	for _, segment := range segments {
		_, own, _ := manifest.SplitURL(segment.url)
		extensions = append(extensions, regexp.QuoteMeta(cmp.Or(path.Ext(own), "/"+path.Base(own))))
		d := httpcache.ParseDirectives(segment.header.Get("Cache-Control"))
		cookies = cookies || segment.header.Get("Set-Cookie") != ""
		private = private || d.Private || d.NoStore || d.NoCache || d.MaxAge == 0
	}
	pattern := `(` + strings.Join(slices.Compact(slices.Sorted(slices.Values(extensions))), "|") + `)$`
	if cookies {
		s.IgnoreSetCookie = pattern
	}
	if private {
		s.IgnoreCacheControl = pattern
	}
}

// Config returns a settings file for `nearhit serve`.
func (s *Sharing) Config() string {
	var text strings.Builder
	say := func(lines ...string) { text.WriteString(strings.Join(lines, "\n") + "\n\n") }
	quoted := func(value string) string {
		return `'` + strings.ReplaceAll(textfile.Printable(value), "'", `\x27`) + `'`
	}
	origins := []string{quoted(s.Origins[0])}
	for i, other := range s.Origins[1:] {
		origins = append(origins, quoted(fmt.Sprintf("/origin-%d/=%s/", i+2, other)))
	}
	say("origin = [" + strings.Join(origins, ", ") + "]")
	if !s.Tokens.IsZero() {
		say(append([]string{
			"# These differ between viewers, and are left out of the cache key. " +
				"The origin still checks each viewer's own URL.",
			"# What it gives up: a token works here for up to 30 s after the origin has stopped taking it.",
		}, s.Tokens.Lines()...)...)
	}
	if s.IgnoreSetCookie != "" {
		say("# The origin sets a cookie with each segment. What it gives up: viewers no longer get those cookies.",
			"ignore-set-cookie = "+quoted(s.IgnoreSetCookie))
	}
	if s.IgnoreCacheControl != "" {
		say("# The origin says that its segments are not to be shared or kept. "+
			"It still checks each viewer's credentials.",
			"# What it gives up: they are kept on disk, and one that changes under its name is noticed late.",
			"ignore-cache-control = "+quoted(s.IgnoreCacheControl))
	}
	for _, note := range s.Notes {
		say("# " + note)
	}
	return strings.TrimSuffix(text.String(), "\n")
}
