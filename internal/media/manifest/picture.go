package manifest

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
)

// This file tells which renditions show the same picture. Sign language, burned-in captions and another camera
// angle are other pictures, and so is anything whose description the edge does not understand.

var (
	nameWords = regexp.MustCompile(`[\p{L}\p{N}]+`)
	// qualityWords name a rendition's quality or the usual picture, as in "720p60", "1500k" or "Main HD".
	qualityWords = regexp.MustCompile(`^(\d{3,}[pik]?\d*|\d+x\d+|\d+(k|m|kbps|mbps|fps)|kbps|mbps|` +
		`lo|low|lowest|med|mid|medium|hi|high|highest|sd|hd|fhd|uhd|full|source|mobile|quality|` +
		`main|default|video)$`)
)

// pictureName returns what a rendition's name says besides its quality.
func pictureName(name string) string {
	words := nameWords.FindAllString(strings.ToLower(name), -1)
	return strings.Join(slices.DeleteFunc(words, qualityWords.MatchString), " ")
}

// memberPicture describes what an EXT-X-MEDIA tag of type VIDEO shows.
func memberPicture(a map[string]string) string {
	name := pictureName(a["NAME"])
	// a packager has only numbered its groups
	if len(name) == 1 && a["NAME"] == a["GROUP-ID"] && a["DEFAULT"] == "YES" {
		name = ""
	}
	return joinMarks(name, statedLanguage(a["LANGUAGE"]), a["CHARACTERISTICS"])
}

// variantPicture describes what an HLS variant shows, and which other pictures its video group offers.
func variantPicture(a map[string]string, uri string, video group) string {
	own := a["VIDEO"] // a group that is not defined may be anything
	var offered []string
	for _, member := range video.members {
		if member["URI"] == "" || member["URI"] == uri || len(video.members) == 1 {
			own = memberPicture(member)
		}
		offered = append(offered, memberPicture(member))
	}
	slices.Sort(offered)
	offered = slices.DeleteFunc(offered, func(picture string) bool { return picture == own })
	return joinMarks(own, pictureName(a["NAME"]), joinMarks(offered...))
}

// representationPicture describes what a DASH representation shows. It takes that and its adaptation set.
func representationPicture(l levels) string {
	l = append(slices.Clone(l), l.all("ContentComponent")...)
	marks := []string{statedLanguage(l.attr("lang"))}
	for _, label := range l.all("Label") {
		marks = append(marks, pictureName(string(label.text)))
	}
	for _, kind := range []string{"Role", "Accessibility", "Viewpoint", "FramePacking"} {
		for _, descriptor := range l.all(kind) {
			value := cmp.Or(descriptor.attr("value"), descriptor.attr("schemeIdUri"))
			if kind != "Role" || !strings.EqualFold(value, "main") {
				marks = append(marks, kind+" "+value)
			}
		}
	}
	slices.Sort(marks)
	return joinMarks(slices.Compact(marks)...)
}

// statedLanguage is empty for the tag that means "undetermined".
func statedLanguage(tag string) string {
	if strings.EqualFold(tag, "und") {
		return ""
	}
	return tag
}

func joinMarks(marks ...string) string {
	marks = slices.DeleteFunc(slices.Clone(marks), func(mark string) bool { return mark == "" })
	return strings.ToLower(strings.Join(marks, "; "))
}
