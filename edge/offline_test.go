package edge_test

import (
	"cmp"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/serve/preload"
)

// A site is an origin's files by path and query. A text that begins with > is a redirect.
type site map[string]string

const videoBytes = "\x00\x00\x00\x10stypmsdh\x00\x00\x00\x00"

func (s site) ServeHTTP(w http.ResponseWriter, q *http.Request) {
	body, ok := s[q.URL.RequestURI()]
	if to, moved := strings.CutPrefix(body, ">"); moved {
		http.Redirect(w, q, to, http.StatusFound)
	} else if !ok {
		http.NotFound(w, q)
	} else {
		w.Header().Set("Content-Type", "application/octet-stream")
		_, _ = w.Write([]byte(body))
	}
}

// drawPlaylist adds a media playlist and its segments. One may be a gap, which the origin lacks.
func (s site) drawPlaylist(t *rapid.T, path, stem, query, more string) {
	text, gap := "#EXTM3U\n#EXT-X-TARGETDURATION:2\n"+more, rapid.IntRange(1, 5).Draw(t, "gap")
	for n := range 3 {
		if name := fmt.Sprintf("%s-%d.m4s%s", stem, n, query); n == gap {
			text += "#EXT-X-GAP\n#EXTINF:2,\n" + name + "\n"
		} else {
			s["/t/"+name], text = videoBytes, text+"#EXTINF:2,\n"+name+"\n"
		}
	}
	s[path] = text + "#EXT-X-ENDLIST\n"
}

func (s site) drawHLS(t *rapid.T) string {
	has := func(feature string) bool { return rapid.Bool().Draw(t, feature) }
	text, groups, breaks, query := "#EXTM3U\n", "", "", map[bool]string{true: "?v=2"}[has("version")]
	for _, kind := range []string{"AUDIO", "SUBTITLES"} {
		if !has(kind) {
			continue
		}
		groups += fmt.Sprintf(`,%s="g"`, kind)
		for _, language := range []string{"en", "de"} {
			text += fmt.Sprintf("#EXT-X-MEDIA:TYPE=%s,GROUP-ID=\"g\",LANGUAGE=%q,URI=\"%[1]s%[2]s.m3u8\"\n",
				kind, language)
			s.drawPlaylist(t, "/t/"+kind+language+".m3u8", kind+language, query, "")
		}
	}
	if has("thumbnails") {
		text += "#EXT-X-IMAGE-STREAM-INF:BANDWIDTH=9,URI=\"tiles.m3u8\"\n"
		s.drawPlaylist(t, "/t/tiles.m3u8", "tile", "", "")
		if has("a tile is missing") {
			delete(s, "/t/tile-0.m4s")
		}
	}
	if has("interstitials") {
		breaks = "#EXT-X-DATERANGE:ID=\"a\",X-ASSET-URI=\"ad.m3u8\"\n" +
			"#EXT-X-DATERANGE:ID=\"b\",X-ASSET-LIST=\"ads.json\"\n" +
			"#EXT-X-DATERANGE:ID=\"c\",X-ASSET-URI=\"http://elsewhere.test/ad.m3u8\"\n"
		s["/t/ads.json"] = `{"ASSETS": [{"URI": "other.m3u8", "DURATION": 6}]}`
		s.drawPlaylist(t, "/t/ad.m3u8", "ad", "", "")
		s.drawPlaylist(t, "/t/other.m3u8", "other", "", "")
	}
	if has("key") {
		s["/t/k.bin"], breaks = "0123456789abcdef", breaks+"#EXT-X-KEY:METHOD=AES-128,URI=\"k.bin\"\n"
	}
	name := map[bool]string{false: "v%d.m3u8", true: "v.m3u8?rung=%d"}[has("rungs in the query")]
	hosts := rapid.SampledFrom([][]string{{""}, {"", "http://backup.test/"}, {"http://backup.test/", ""}}).Draw(t,
		"hosts")
	for rung := range 3 {
		for _, host := range hosts {
			text += fmt.Sprintf("#EXT-X-STREAM-INF:BANDWIDTH=%d00000,RESOLUTION=64x36%s\n%s"+name+"\n", rung+1, groups,
				host, rung)
		}
		s.drawPlaylist(t, fmt.Sprintf("/t/"+name, rung), fmt.Sprint("v", rung), query, breaks)
	}
	s["/t/top.m3u8"] = text
	return "/t/top.m3u8"
}

func (s site) drawDASH(t *rapid.T) string {
	has := func(feature string) bool { return rapid.Bool().Draw(t, feature) }
	text, rule, query := `<MPD xmlns:xlink="http://www.w3.org/1999/xlink" type="static">`, "", ""
	if has("backup") {
		text += `<BaseURL>http://backup.test/</BaseURL><BaseURL>./</BaseURL>`
	}
	if has("query rule") {
		rule = `<EssentialProperty schemeIdUri="urn:mpeg:dash:urlparam:2014"><UrlQueryInfo ` +
			`queryTemplate="r=$query:rev$" useMPDUrlQuery="true"/></EssentialProperty>`
		query = "?r=3"
	}
	for number := range rapid.IntRange(1, 3).Draw(t, "periods") {
		period, id := `<Period duration="PT6S">`, 0
		addSet := func(attributes string, rungs, segments int) {
			period += fmt.Sprintf(`<AdaptationSet %s>%s<SegmentTemplate duration="2" endNumber="%d" `+
				`initialization="%d/$RepresentationID$/i.mp4" media="%[4]d/$RepresentationID$/$Number$.m4s"/>`,
				attributes, rule, segments, number)
			for rung := range rungs {
				period += fmt.Sprintf(`<Representation id="%d" bandwidth="%d00000"/>`, id, rung+1)
				for _, name := range []string{"i.mp4", "1.m4s", "2.m4s", "3.m4s"}[:1+segments] {
					s[fmt.Sprintf("/t/%d/%d/%s%s", number, id, name, query)] = videoBytes
				}
				id++
			}
			period += "</AdaptationSet>"
		}
		addSet(`mimeType="video/mp4"`, rapid.IntRange(1, 3).Draw(t, "rungs"), 3)
		for _, language := range []string{"en", "de"}[:max(2-number, rapid.IntRange(1, 2).Draw(t, "languages"))] {
			addSet(`mimeType="audio/mp4" lang="`+language+`"`, 1, rapid.IntRange(1, 3).Draw(t, "endNumber"))
		}
		if has("thumbnails") {
			addSet(`mimeType="image/jpeg"`, 1, 2)
		}
		if has("subtitle file") {
			s["/t/en.xml"] = "<tt/>"
			period += `<AdaptationSet mimeType="application/ttml+xml" lang="en"><Representation ` +
				`id="s"><BaseURL>en.xml</BaseURL></Representation></AdaptationSet>`
		}
		period += "</Period>"
		if has("remote") {
			s[fmt.Sprintf("/t/%d.xml", number)] = period
			period = fmt.Sprintf(`<Period xlink:href="%d.xml"/><Period xlink:href="http://elsewhere.test/ad.xml"/>`,
				number)
		}
		text += period
	}
	s["/t/m.mpd?rev=3"] = text + "</MPD>"
	return "/t/m.mpd?rev=3"
}

var playlistReference = regexp.MustCompile(`(?m)#EXT-X-GAP\n#EXTINF.*\n.*|(?:URI|LIST)"?[=:] ?"([^"]+)"|^([^#{\s].*)`)

// playAll gets a URL and all that it names, and returns the URLs of the media.
func playAll(t *rapid.T, r *rig, url string) (media []string) {
	if !strings.HasPrefix(url, r.URL) {
		t.Fatalf("%s is named", url)
	}
	got := r.Get(url, tv...)
	text := string(got.Body)
	var named []string
	switch {
	case got.Status == http.StatusFound:
		named = []string{got.Header.Get("Location")}
	case got.Status != http.StatusOK:
		t.Fatalf("%s: %d", url, got.Status)
	case strings.HasPrefix(text, "#EXTM3U"), strings.HasPrefix(text, "{"):
		for _, match := range playlistReference.FindAllStringSubmatch(text, -1) {
			named = append(named, match[1]+match[2])
		}
		if strings.Contains(text, `SUBTITLES="g"`) != strings.Contains(text, "TYPE=SUBTITLES") {
			t.Fatalf("a group is named and not there, or the other way round:\n%s", text)
		}
	case strings.Contains(text, "<MPD"):
		doc, err := manifest.Parse(got.Body, manifest.Source{URL: url})
		if err != nil || strings.Contains(text, "href") ||
			strings.Count(text, "audio/mp4") < strings.Count(text, "<Period") {
			t.Fatalf("%v:\n%s", err, text)
		}
		for _, set := range doc.Sets {
			for _, rendition := range set.Renditions {
				named = append(named, rendition.FileURL)
				if rendition.Segments == nil {
					continue
				}
				for s := range rendition.Segments.Each() {
					query := map[bool]string{true: "?r=3"}[strings.Contains(text, "UrlQueryInfo")]
					named = append(named, s.InitURL+query, s.URL+query)
				}
			}
		}
	default:
		return []string{url}
	}
	for _, ref := range named {
		if ref != "" {
			media = append(media, playAll(t, r, manifest.Resolve(url, ref))...)
		}
	}
	return media
}

func TestWhateverIsPreloadedPlaysWithoutItsOrigin(t *testing.T) {
	t.Parallel()
	var current atomic.Pointer[site]
	r := start(t, func(w http.ResponseWriter, q *http.Request) {
		if s := current.Load(); s != nil {
			s.ServeHTTP(w, q)
		} else {
			w.WriteHeader(http.StatusBadGateway)
		}
	}, policy("exact"))
	rapid.Check(t, func(t *rapid.T) {
		var title string
		s := site{}
		if rapid.Bool().Draw(t, "HLS") {
			title = s.drawHLS(t)
		} else {
			title = s.drawDASH(t)
		}
		if rapid.Bool().Draw(t, "redirect") {
			s["/play"], title = ">"+title, "/play"
		}
		choice := func(name string, words ...string) []string {
			return []string{rapid.SampledFrom(words).Draw(t, name)}
		}
		o := preload.Order{
			URL:       title,
			Rungs:     choice("rungs", "all", "lowest", "highest", "200k"),
			Audio:     choice("audio", "all", "en", "de"),
			Subtitles: choice("subtitles", "all", "none", "de"),
		}
		_, _ = r.PurgePrefix("/")
		current.Store(&s)
		if _, err := orderAt(r, o); err != nil {
			t.Fatal(err)
		}
		current.Store(nil)
		for _, page := range []string{"/play", "/t/top.m3u8", "/t/m.mpd?rev=3"} { // as if their lifetime had passed
			r.Get(page, "Cache-Control", "no-cache")
		}
		if media := playAll(t, r, r.URL+title); len(media) < 2 {
			t.Fatalf("only %v is named", cmp.Or(strings.Join(media, " "), "nothing"))
		}
	})
}
