package manifest_test

import (
	"fmt"
	"strings"
	"testing"
)

func TestOnlyWhatIsNotAQualityMakesAnotherPicture(t *testing.T) {
	variants := func(a, b string) string {
		const variant = "#EXT-X-MEDIA:TYPE=VIDEO,GROUP-ID=\"%[1]d\",%[2]s\n" +
			"#EXT-X-STREAM-INF:BANDWIDTH=%[1]d,VIDEO=\"%[1]d\"\n%[1]d.m3u8\n"
		return "#EXTM3U\n" + fmt.Sprintf(variant, 1000, a) + fmt.Sprintf(variant, 2000, b)
	}
	sets := func(a, b string) string {
		const set = `<AdaptationSet id="%[1]d" mimeType="video/mp4">%[2]s<Representation id="%[1]d" bandwidth="%[1]d"/>
<SupplementalProperty schemeIdUri="urn:mpeg:dash:adaptation-set-switching:2016" value="1,2"/></AdaptationSet>`
		return "<MPD><Period>" + fmt.Sprintf(set, 1, a) + fmt.Sprintf(set, 2, b) + "</Period></MPD>"
	}
	numbered := strings.ReplaceAll(variants(`NAME="1",DEFAULT=YES`, `NAME="2",DEFAULT=YES`), "000", "")
	for text, wantSame := range map[string]bool{
		variants(`NAME="480p"`, `NAME="1080p60 (source)"`):             true,
		variants(`NAME="Low",LANGUAGE="und"`, `NAME="Main HD"`):        true,
		variants(`NAME="Camera 1"`, `NAME="Camera 2"`):                 false,
		variants(`NAME="720p"`, `NAME="720p Gebärdensprache"`):         false,
		variants(`NAME="a",LANGUAGE="en"`, `NAME="a",LANGUAGE="fr"`):   false,
		variants(`NAME="a"`, `NAME="a",CHARACTERISTICS="org.example"`): false,
		variants(`NAME="A"`, `NAME="B"`):                               false,
		numbered:                                                       true,
		sets(``, `<Role value="main"/><Label>HD</Label>`):              true,
		sets(`<Role value="main"/>`, `<Role value="sign"/>`):           false,
		sets(``, `<Accessibility value="caption"/>`):                   false,
		sets(`<Label>Stage</Label>`, `<Label>Slides</Label>`):          false,
	} {
		r := read(t, []byte(text), false).Sets[0].Renditions
		if (r[0].Picture == r[1].Picture) != wantSame || (r[0].Ladders[0] == r[1].Ladders[0]) != wantSame {
			t.Errorf("the pictures are %q and %q in\n%s", r[0].Picture, r[1].Picture, text)
		}
	}
}
