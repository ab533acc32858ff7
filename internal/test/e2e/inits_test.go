package e2e

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/cli/check"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

// withoutSets makes an init segment of avc1 one of avc3 with an empty configuration, as DVB-DASH recommends.
func withoutSets(init []byte) []byte {
	at := bytes.Index(init, []byte("avcC")) - 4
	if at < 0 {
		return init
	}
	const emptyBytes = 15
	size := binary.BigEndian.Uint32(init[at:])
	binary.BigEndian.PutUint32(init[at:], emptyBytes)
	copy(init[at+emptyBytes-2:], slices.Concat([]byte{0xe0, 0}, binary.BigEndian.AppendUint32(nil, size-emptyBytes),
		[]byte("free")))
	copy(init[bytes.LastIndex(init[:at], []byte("avc1")):], "avc3")
	return init
}

func TestParameterSetsInBandAreSubstitutedOnlyIfTheyAreThere(t *testing.T) {
	for m, reason := range map[title]string{
		{
			"dash-in-band", "m.mpd", h264 + "-x264-params repeat-headers=1 " + dash + byNumber,
		}: "",
		{
			"dash-in-band-10bit", "m.mpd",
			h264 + "-pix_fmt:v:1 yuv420p10le -x264-params repeat-headers=1 " + dash + byNumber,
		}: "different",
		{
			"dash-no-sets", "m.mpd", h264 + dash + byNumber,
		}: "every key frame",
	} {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			dir := m.dir(t)
			r := edgetest.Start(t, http.HandlerFunc(func(w http.ResponseWriter, q *http.Request) {
				if strings.HasPrefix(q.URL.Path, "/init") {
					_, _ = w.Write(withoutSets(fromDisk(dir, q.URL.Path)))
				} else {
					site(dir).ServeHTTP(w, q)
				}
			}), edgetest.Closest)
			sets, err := check.Title(t.Context(), r.Origin.URL+"/m.mpd", check.Options{}, func(int, int) {})
			if err != nil {
				t.Fatal(err)
			}
			got := sets[0].Renditions[1]
			if !strings.Contains(got.Reason, reason) || (reason == "") != (len(got.SubstitutesKbps) == 2) {
				t.Fatalf("check says %+v, want the reason %q", got, reason)
			}
			if reason != "" {
				return
			}
			m.force(t, r)
			shown := play(t, r.URL, playback{Player: "shaka", URL: "/m.mpd", Height: heights[1], Rate: 3}).Heights
			if !slices.Contains(shown, heights[0]) || !slices.Contains(shown, heights[2]) {
				t.Errorf("the picture's heights were %v", shown)
			}
		})
	}
}

func TestOnlyChromiumThatIsSubstitutedGetsAnEnlargedInitSegment(t *testing.T) {
	t.Parallel()
	const chrome = " AppleWebKit/537.36 (KHTML, like Gecko) Chrome/150.0.0.0 Safari/537.36"
	dir := dashByNumber.dir(t)
	r := edgetest.Start(t, site(dir))
	r.Get("/m.mpd")
	for userAgent, height := range map[string]int{
		"Mozilla/5.0 (X11; Linux x86_64)" + chrome:       heights[2],
		"Mozilla/5.0 (Linux; Android 10; K)" + chrome:    heights[0],
		"Mozilla/5.0 (X11) Gecko/20100101 Firefox/140.0": heights[0],
	} {
		got := r.Get("/init0.mp4", "User-Agent", userAgent)
		entry := got.Body[bytes.LastIndex(got.Body, []byte("avc1")):]
		declared := int(binary.BigEndian.Uint16(entry[30:]))
		if declared != height ||
			strings.Contains(got.Header.Get("Cache-Control"), "private") != (height == heights[2]) {
			t.Errorf("%s: %d lines, %v", userAgent, declared, got.Header)
		}
		path := filepath.Join(t.TempDir(), "joined.mp4")
		if err := os.WriteFile(path, append(got.Body, fromDisk(dir, paths(dir, 0)[0])...), 0o600); err != nil {
			t.Fatal(err)
		}
		decoded := frames(t, "0:v", "-i", path)
		if len(decoded) == 0 || !strings.Contains(decoded[0], fmt.Sprint("x", heights[0], " ")) {
			t.Errorf("%s: its own segment decodes to %v without parameter sets in band", userAgent, decoded)
		}
	}
}
