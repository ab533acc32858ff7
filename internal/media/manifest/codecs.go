package manifest

import (
	"slices"
	"strconv"
	"strings"
)

var videoFamilies = map[string]string{
	"avc1": "h264", "avc3": "h264", "hvc1": "h265", "hev1": "h265",
	"dvh1": "dolby-vision", "dvhe": "dolby-vision", "dva1": "dolby-vision", "dvav": "dolby-vision",
	"dav1": "dolby-vision",
	"av01": "av1", "vp08": "vp8", "vp8": "vp8", "vp09": "vp9", "vp9": "vp9", "vvc1": "vvc", "vvi1": "vvc",
	"mp4v": "mpeg4",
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
			if (family == "h264" && strings.HasPrefix(profile, "6e")) ||
				(family == "h265" && strings.HasPrefix(profile, "2.")) {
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
	return strings.Join(
		slices.DeleteFunc(strings.Split(all, ","), func(codec string) bool { return !strings.HasPrefix(codec, video) }),
		",")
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

// ProfileRank orders the profiles of one video codec. A decoder that plays a rank plays all lower ones.
func ProfileRank(codecs string) int {
	for codec := range strings.SplitSeq(strings.ToLower(codecs), ",") {
		fields := append(strings.Split(strings.TrimSpace(codec), "."), "", "", "")
		switch videoFamilies[fields[0]] {
		case "":
		case "h264":
			return h264Profile(fields[1])
		default: // H.265, AV1 and VP9 put the profile first, and the last two their bit depth third
			profile, _ := strconv.Atoi(fields[1])
			if fields[3] == "10" || fields[3] == "12" {
				return 2*profile + 1
			}
			return 2 * profile
		}
	}
	return 0
}

// h264Profile reads profile_idc from the "64001f" of RFC 6381, or from the "100" of Apple's older "avc1.100.31".
func h264Profile(field string) int {
	const hexDigits = 6
	if len(field) == hexDigits {
		profile, _ := strconv.ParseUint(field[:2], 16, 8)
		return int(profile)
	}
	profile, _ := strconv.Atoi(field)
	return profile
}
