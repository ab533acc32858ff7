package manifest

import (
	"slices"
	"strings"
)

var videoFamilies = map[string]string{
	"avc1": "h264", "avc3": "h264", "hvc1": "h265", "hev1": "h265",
	"dvh1": "dolby-vision", "dvhe": "dolby-vision", "dva1": "dolby-vision", "dvav": "dolby-vision", "dav1": "dolby-vision",
	"av01": "av1", "vp08": "vp8", "vp8": "vp8", "vp09": "vp9", "vp9": "vp9", "vvc1": "vvc", "vvi1": "vvc", "mp4v": "mpeg4",
}

// codecFamilies returns the video family of an RFC 6381 list, if it has one, and
// the whole list with each video codec cut down to its family and bit depth.
func codecFamilies(codecs string) (video, all string) {
	var families []string
	for codec := range strings.SplitSeq(strings.ToLower(codecs), ",") {
		codec = strings.TrimSpace(codec)
		name, profile, _ := strings.Cut(codec, ".")
		if family, ok := videoFamilies[name]; ok {
			video, codec = family, family
			if (family == "h264" && strings.HasPrefix(profile, "6e")) || (family == "h265" && strings.HasPrefix(profile, "2.")) {
				codec += " 10-bit"
			}
		}
		families = append(families, codec)
	}
	slices.Sort(families)
	return video, strings.Join(families, ",")
}

// videoOnly returns the video's part of what codecFamilies gave.
func videoOnly(all, video string) string {
	return strings.Join(slices.DeleteFunc(strings.Split(all, ","), func(codec string) bool { return !strings.HasPrefix(codec, video) }), ",")
}

// codecNever gives the reason for a video family whose parameter sets we cannot carry.
func codecNever(family string) string {
	if slices.Contains([]string{"", "h264", "h265", "av1", "vp9"}, family) {
		return ""
	}
	return "codec " + family + " is not H.264, H.265, AV1 or VP9"
}

// VideoFamily returns the family of the video codec in a list, such as h264, or nothing.
func VideoFamily(codecs string) string {
	video, _ := codecFamilies(codecs)
	return video
}
