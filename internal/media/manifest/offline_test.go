package manifest_test

import (
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/media/manifest"
)

// FuzzPruned holds that what is dropped is no longer listed, unless another rendition depends on it.
func FuzzPruned(f *testing.F) {
	f.Add(
		`<MPD mediaPresentationDuration="PT4S"><BaseURL>http://far/</BaseURL><BaseURL>a/</BaseURL><Period>` +
			`<AdaptationSet><SupplementalProperty><UrlQueryInfo queryTemplate="v=$query:v$" useMPDUrlQuery="true"/>` +
			`</SupplementalProperty>
<SegmentTemplate duration="2" media="$RepresentationID$/$Number$"/><Representation id="drop"/>` +
			`<Representation id="b"/></AdaptationSet></Period><Period xlink:href="p.xml"/></MPD>`)
	f.Add("#EXTM3U\n#EXT-X-IMAGE-STREAM-INF:URI=\"drop\"\n#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID=\"s\",URI=\"drop?s\"\n" +
		"#EXT-X-STREAM-INF:BANDWIDTH=1,SUBTITLES=\"s\"\na\n#EXT-X-STREAM-INF:BANDWIDTH=2\ndrop\n")
	source, drops := manifest.Source{URL: "http://origin/m?v=1"},
		func(url string) bool { return strings.Contains(url, "/drop") }
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = manifest.Assets([]byte(text), source.URL)
		body, err := manifest.SelfContained([]byte(text), source.URL,
			func(url string) bool { return strings.HasPrefix(url, "http://origin/") }, func(string) []byte {
				return []byte(`<Period xlink:href="again"/>`)
			})
		if err != nil {
			return
		}
		body, _ = manifest.Pruned(body, source, drops)
		doc, err := manifest.Parse(body, source)
		if err != nil || strings.Contains(text, "dependencyId") {
			return
		}
		for _, set := range doc.Sets {
			for _, r := range set.Renditions {
				if drops(r.Address()) {
					t.Errorf("%s is still in %s", r.Address(), body)
				}
			}
		}
	})
}
