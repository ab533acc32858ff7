package catalog

import (
	"fmt"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/media/manifest"
)

func TestEachLadderOfAManifestKeepsItsOwnEnds(t *testing.T) {
	variants := func(attributes, prefix string, extraKbps int) (text string) {
		for _, kbps := range []int{200, 500, 1200, 3000} {
			text += fmt.Sprintf("#EXT-X-STREAM-INF:BANDWIDTH=%d000,%s\n%s%d.m3u8\n", kbps+extraKbps, attributes, prefix, kbps)
		}
		return text
	}
	const h264, groups = `CODECS="avc1.64001f,mp4a.40.2"`, `#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="two",NAME="a",URI="two.m3u8"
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
		var ids []string
		for _, r := range c.Titles()[0].Dispensable(func(ladder []*Rendition) uint64 { return 1<<(len(ladder)-1) - 2 }) {
			ids = append(ids, r.ID)
		}
		thinned := string(manifest.Without([]byte("#EXTM3U\n"+text), ids))
		if strings.Count(thinned, "STREAM-INF") != 4 || strings.Count(thinned, "3000.m3u8") != 2 || strings.Contains(thinned, "1200.m3u8") {
			t.Errorf("%s:\n%s", name, thinned)
		}
	}
}
