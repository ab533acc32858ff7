package catalog

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/nearhit/nearhit/internal/media/manifest"
)

func TestEachLadderOfAManifestKeepsItsOwnEnds(t *testing.T) {
	variants := func(attributes, prefix string, extraKbps int) (text string) {
		for _, kbps := range []int{200, 500, 1200, 3000} {
			text += fmt.Sprintf("#EXT-X-STREAM-INF:BANDWIDTH=%d000,%s\n%s%d.m3u8\n",
				kbps+extraKbps, attributes, prefix, kbps)
		}
		return text
	}
	const h264 = `CODECS="avc1.64001f,mp4a.40.2"`
	const groups = `#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="two",NAME="a",URI="two.m3u8"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="six",NAME="a",URI="six.m3u8"
`
	stereo, surround := h264+`,AUDIO="two"`, `CODECS="avc1.64001f,ec-3",AUDIO="six"`
	for name, text := range map[string]string{
		"a backup host":          variants(h264, "", 0) + variants(h264, "http://backup.test/", 0),
		"a backup folder":        variants(h264, "a/", 0) + variants(h264, "b/", 0),
		"two pathways":           variants(h264+`,PATHWAY-ID="A"`, "a/", 0) + variants(h264+`,PATHWAY-ID="B"`, "b/", 0),
		"two codecs":             variants(h264, "a/", 0) + variants(`CODECS="hvc1.1.6.L93.B0,mp4a.40.2"`, "b/", -50),
		"surround, listed apart": groups + variants(stereo, "a/", 0) + variants(surround, "b/", 350),
		"surround, listed again": groups + variants(stereo, "", 0) + variants(surround, "", 350),
	} {
		c := newCatalog()
		learn(t, c, "/m.m3u8", "#EXTM3U\n"+text)
		thinned := thin(c, "#EXTM3U\n"+text, func(ladder []*Rendition) uint64 { return 1<<(len(ladder)-1) - 2 })
		if strings.Count(thinned, "STREAM-INF") != 4 || strings.Count(thinned, "3000.m3u8") != 2 ||
			strings.Contains(thinned, "1200.m3u8") {
			t.Errorf("%s:\n%s", name, thinned)
		}
	}
}

func thin(c *Catalog, text string, unlisted func([]*Rendition) uint64) string {
	title := c.Titles()[0]
	dropped, first := c.Thin(title, unlisted).IDs(title)
	return string(manifest.Without([]byte(text), dropped, first))
}

// A drawnRendition says, without the catalog's help, who can play it.
type drawnRendition struct {
	kbps, picture, codec, profile, license int
}

var (
	drawnCodecs = [][]string{
		{"avc1.42e01e", "avc1.4d401f", "avc1.640028"},
		{"av01.0.04M.08", "av01.0.04M.10", "av01.1.04M.10"},
	}
	hlsPictures = []string{
		`NAME="Main"`, `NAME="Signed",CHARACTERISTICS="public.accessibility.sign-language"`, `NAME="Camera 2"`,
	}
	mpdPictures = []string{
		`<Role schemeIdUri="urn:mpeg:dash:role:2011" value="main"/>`,
		`<Accessibility schemeIdUri="urn:mpeg:dash:role:2011" value="sign"/>`,
		`<Viewpoint schemeIdUri="urn:example" value="2"/>`,
	}
)

func drawRenditions(t *rapid.T) (all []drawnRendition) {
	for _, kbps := range rapid.SliceOfNDistinct(rapid.IntRange(1, 60), 2, 14, rapid.ID).Draw(t, "bitrates") {
		all = append(all, drawnRendition{
			kbps:    100 * kbps,
			picture: max(0, rapid.IntRange(-3, 2).Draw(t, "picture")),
			codec:   max(0, rapid.IntRange(-2, 1).Draw(t, "codec")),
			profile: rapid.IntRange(0, 2).Draw(t, "profile"),
			license: kbps / 25,
		})
	}
	return all
}

func asPlaylist(all []drawnRendition, audioAt int) string {
	text := "#EXTM3U\n"
	for i, r := range all {
		if i == audioAt {
			text += "#EXT-X-STREAM-INF:BANDWIDTH=64000,CODECS=\"mp4a.40.2\"\naudio.m3u8\n"
		}
		common := fmt.Sprintf(`BANDWIDTH=%d000,CODECS=%q,VIDEO="g%d"`, r.kbps, drawnCodecs[r.codec][r.profile], i)
		text += fmt.Sprintf("#EXT-X-MEDIA:TYPE=VIDEO,GROUP-ID=\"g%d\",%s\n", i, hlsPictures[r.picture])
		text += fmt.Sprintf("#EXT-X-STREAM-INF:%s,RESOLUTION=%s\n%d.m3u8\n",
			common, []string{"854x480", "1280x720", "3840x2160"}[r.license], r.kbps)
		text += fmt.Sprintf("#EXT-X-I-FRAME-STREAM-INF:%s,URI=\"i%d.m3u8\"\n", common, r.kbps)
	}
	return text
}

// asMPD has a set for each picture, codec and license. Each names all as its partners, and has a set for trick play.
func asMPD(all []drawnRendition) string {
	sets := map[int]string{}
	for _, r := range all {
		sets[100*r.picture+10*r.codec+r.license] += fmt.Sprintf(
			`<Representation id="%d" bandwidth="%[1]d000" codecs=%q/>`, r.kbps, drawnCodecs[r.codec][r.profile])
	}
	ids := slices.Sorted(maps.Keys(sets))
	partners := strings.ReplaceAll(strings.Trim(fmt.Sprint(ids), "[]"), " ", ",")
	text := `<MPD mediaPresentationDuration="PT60S"><Period><SegmentTemplate duration="4" ` +
		`media="$RepresentationID$-$Number$.m4s"/>`
	for _, id := range ids {
		text += fmt.Sprintf(`<AdaptationSet id="%[1]d" mimeType="video/mp4">%[2]s
<ContentProtection value="cenc" default_KID="%[3]d"/>
<SupplementalProperty schemeIdUri="urn:mpeg:dash:adaptation-set-switching:2016" `+
			`value="%[4]s,%[1]d"/>%[5]s</AdaptationSet>
<AdaptationSet id="9%[1]d9" mimeType="video/mp4">`+
			`<EssentialProperty schemeIdUri="http://dashif.org/guidelines/trickmode" value="%[1]d"/>
<Representation id="trick%[1]d" bandwidth="1000"/></AdaptationSet>`, id, mpdPictures[id/100], id%10, partners, sets[id])
	}
	return text + "</Period></MPD>"
}

func captured(pattern, text string) (all []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		all = append(all, strings.Split(match[1], ",")...)
	}
	return all
}

func TestThinnedManifestIsValidAndLeavesEveryDeviceItsBestRung(t *testing.T) {
	droppedSome := 0
	rapid.Check(t, func(t *rapid.T) {
		all, isHLS := drawRenditions(t), rapid.Bool().Draw(t, "HLS")
		planKbps, gaps := 100*rapid.IntRange(1, 60).Draw(t, "plan"), rapid.Uint64().Draw(t, "gaps")
		text := asMPD(all)
		if isHLS {
			text = asPlaylist(all, rapid.IntRange(1, 20).Draw(t, "audio at"))
		}
		c := newCatalog()
		if _, err := c.Learn(Manifest{URL: site + "/m", Body: func() []byte { return []byte(text) }}); err != nil {
			t.Fatal(err)
		}
		thinned := thin(c, text, func(ladder []*Rendition) uint64 {
			top := max(0,
				slices.IndexFunc(append(slices.Clone(ladder), nil), func(r *Rendition) bool {
					return r == nil || r.Kbps > float64(planKbps)
				})-1)
			return (gaps | ^uint64(0)<<top) &^ (1 | 1<<top)
		})
		if _, err := manifest.Parse([]byte(thinned), manifest.Source{URL: site + "/m"}); err != nil {
			t.Fatal(err)
		}
		defined := captured(`(?:GROUP-ID|AdaptationSet id)="(\w+)"`, thinned)
		for _, named := range captured(`(?:VIDEO|2016" value|trickmode" value)="([\w,]+)"`, thinned) {
			if !slices.Contains(defined, named) {
				t.Fatalf("%s is named but not defined:\n%s", named, thinned)
			}
		}
		listed := captured(`(?m)(?:^|Representation id=")(\d+|audio)(?:\.m3u8|")`, thinned)
		if listed[0] == "audio" {
			t.Fatalf("it begins with audio alone:\n%s", thinned)
		}
		if len(listed) < len(all) {
			droppedSome++
		}
		checkEachDevice(t, all, planKbps, listed, thinned)
	})
	if droppedSome == 0 {
		t.Error("nothing was ever left out")
	}
}

func checkEachDevice(t *rapid.T, all []drawnRendition, planKbps int, listed []string, thinned string) {
	for _, device := range all { // one that can play this rendition, and none that asks more of it
		var playable []int
		for _, r := range all {
			if r.picture == device.picture && r.codec == device.codec && r.profile <= device.profile &&
				r.license <= device.license {
				playable = append(playable, r.kbps)
			}
		}
		slices.Sort(playable)
		within, _ := slices.BinarySearch(playable, planKbps+1)
		for _, kbps := range []int{playable[0], playable[max(0, within-1)]} {
			if !slices.Contains(listed, strconv.Itoa(kbps)) {
				t.Fatalf("%+v has lost %d kbit/s:\n%s", device, kbps, thinned)
			}
		}
	}
}

func TestPlannedVariantComesFirstAfterWhatItNeeds(t *testing.T) {
	const text = `#EXTM3U
#EXT-X-STREAM-INF:BANDWIDTH=2000000
2000.m3u8
#EXT-X-STREAM-INF:BANDWIDTH=400000
400.m3u8
#EXT-X-DEFINE:NAME="a",VALUE="800"
#EXT-X-STREAM-INF:BANDWIDTH=800000
{$a}.m3u8
`
	c := newCatalog()
	learn(t, c, "/m.m3u8", text)
	got := captured(`(?m)^(#EXT-X-DEFINE|.*m3u8)`, thin(c, text, func([]*Rendition) uint64 { return 0b100 }))
	if want := []string{"#EXT-X-DEFINE", "{$a}.m3u8", "400.m3u8"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
