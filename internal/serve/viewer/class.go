package viewer

import (
	"regexp"

	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/playback"
)

// Rules say how viewers are named and grouped. They must not change once they are in use.
type Rules struct {
	Shadow         bool
	PlainAddresses bool
	// Group, if set, is everyone's, as in a trial by periods.
	Group string
	// These exempt the user agents that they match, or move them into a class. Each may be nil.
	ExcludeAgents, TriedAgents, UntriedAgents, RecorderAgents *regexp.Regexp
}

var (
	// triedAgents are those in which the tests play virtual hits: Firefox, and Chromium with Edge, Opera and Electron,
	// on a computer, and GStreamer. Phones, TVs and other browsers add words of their own, and so do not match.
	triedAgents = regexp.MustCompile(
		`^Mozilla/5\.0 \((X11|Windows NT|Macintosh)[^)]*\) (Gecko/\d+ Firefox/[\d.]+|AppleWebKit/537\.36 ` +
			`\(KHTML, like Gecko\) ` +
			`(((HeadlessChrome|Chrome|Chromium)/[\d.]+ )+Safari/537\.36( (Edg|OPR)/[\d.]+)?|(\S+ )*Chrome/[\d.]+ ` +
			`Electron/\S+ Safari/537\.36))$|^GStreamer souphttpsrc `)
	media3Agents = regexp.MustCompile(`AndroidXMedia3/|ExoPlayer|^Dalvik/`) // the last unless an app sets its own
	browsers     = regexp.MustCompile(`^Mozilla/5\.0 .*(Chrome|CriOS|Firefox|FxiOS|Version)/`)
	// A TV's own player may send the agent of its browser.
	televisions  = regexp.MustCompile(`(?i)tv|tizen|web0s|webos|xbox|playstation|netcast`)
	otherDevices = regexp.MustCompile(`(?i)xbox|tv|mobile`)
	recorders    = regexp.MustCompile(
		`(?i)^(lavf|curl|wget|python|aria2|streamlink|gpac|libwww|httpie)|yt-dlp|youtube-dl|ffmpeg|m3u8dl|download`)
)

// ClassOf gives the operator's word first, and of that the most cautious.
func (r *Rules) ClassOf(userAgent string) choice.Class {
	matches := func(pattern *regexp.Regexp) bool { return pattern != nil && pattern.MatchString(userAgent) }
	switch {
	case matches(r.RecorderAgents):
		return choice.Recorder
	case matches(r.UntriedAgents):
		return choice.Untried
	case matches(r.TriedAgents), matches(triedAgents) && !matches(otherDevices):
		return choice.Tried
	case matches(recorders):
		return choice.Recorder
	}
	return choice.Untried
}

// FamilyOf goes by the user agent alone.
func FamilyOf(userAgent string) playback.Family {
	switch {
	case media3Agents.MatchString(userAgent):
		return playback.Media3
	case browsers.MatchString(userAgent) && !televisions.MatchString(userAgent):
		return playback.Web
	}
	return playback.Unknown
}

var (
	handhelds = regexp.MustCompile(`(?i)iphone|ipad|ipod|android|mobile`)
	tvBoxes   = regexp.MustCompile(`(?i)roku|crkey|bravia|\bAFT[A-Z]`)
	computers = regexp.MustCompile(`X11|Windows NT|Macintosh|^GStreamer|^VLC`)
)

// kind names a device for people.
func (d Device) kind(class choice.Class) string {
	switch {
	case class == choice.Recorder:
		return "recorder"
	case televisions.MatchString(d.UserAgent), tvBoxes.MatchString(d.UserAgent):
		return "tv"
	case d.Android, handhelds.MatchString(d.UserAgent):
		return "phone"
	case computers.MatchString(d.UserAgent):
		return "computer"
	}
	return "other"
}
