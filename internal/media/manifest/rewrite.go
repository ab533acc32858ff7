package manifest

import (
	"bytes"
	"regexp"
	"slices"
)

// Each pattern's last matching group is a reference that is absolute or starts at the root.
var (
	hlsReference  = regexp.MustCompile(`(?m)^[ \t]*((?i:https?:)?/[^\r\n]*)|[:,](?:URI|SERVER-URI|X-ASSET-URI|X-ASSET-LIST)="((?i:https?:)?/[^"\r\n]*)"|^#EXT-X-DEFINE:[^\r\n]*VALUE="((?i:https?:)//[^"/\r\n]*/[^"\r\n]*)"`)
	dashReference = regexp.MustCompile(`<(?:\w+:)?(?:BaseURL|Location|PatchLocation)(?:\s[^>]*)?>\s*(?:<!\[CDATA\[)?((?i:https?:)?/[^<\s\]]*)|\s(?:media|initialization|index|sourceURL|xlink:href)\s*=\s*["']((?i:https?:)?/[^"']*)`)
)

// Rewrite passes each absolute or root-relative reference through replace, and
// leaves every other byte as it is. It needs no well-formed manifest.
func Rewrite(body []byte, replace func(ref string) string) []byte {
	pattern := dashReference
	if bytes.Contains(body[:min(len(body), 64)], []byte("#EXTM3U")) {
		pattern = hlsReference
	}
	var out []byte
	done := 0
	for _, match := range pattern.FindAllSubmatchIndex(body, -1) {
		group := 2 + slices.IndexFunc(match[2:], func(offset int) bool { return offset >= 0 })
		ref := string(body[match[group]:match[group+1]])
		if replaced := replace(ref); replaced != ref {
			out, done = append(append(out, body[done:match[group]]...), replaced...), match[group+1]
		}
	}
	if done == 0 {
		return body
	}
	return append(out, body[done:]...)
}

const cmcdReporting = `<ClientDataReporting><CMCDParameters schemeIdUri="urn:mpeg:dash:cta-5004:2023" version="1" mode="query" ` +
	`includeInRequests="segment" keys="bl br d mtp nor ot sid su tb"/></ClientDataReporting>`

var (
	periodStart        = regexp.MustCompile(`<Period[\s>]`)
	serviceDescription = regexp.MustCompile(`(?s)<ServiceDescription(?:\s[^>]*?)?(?:(/>)|>.*?(</ServiceDescription>))`)
)

// AskForCMCD adds to an MPD what makes dash.js send CMCD. dash.js applies only
// one ServiceDescription, so an existing one is added to. An MPD that says
// something about reporting already is returned as it is.
func AskForCMCD(mpd []byte) []byte {
	period := periodStart.FindIndex(mpd)
	if period == nil || bytes.Contains(mpd, []byte("ClientDataReporting")) {
		return mpd
	}
	existing := serviceDescription.FindAllSubmatchIndex(mpd[:period[0]], -1)
	if len(existing) == 0 {
		return slices.Concat(mpd[:period[0]], []byte(`<ServiceDescription id="0">`+cmcdReporting+`</ServiceDescription>`), mpd[period[0]:])
	}
	for _, match := range slices.Backward(existing) {
		if selfClosing := match[2]; selfClosing >= 0 {
			mpd = slices.Concat(mpd[:selfClosing], []byte(">"+cmcdReporting+"</ServiceDescription>"), mpd[match[3]:])
		} else {
			mpd = slices.Concat(mpd[:match[4]], []byte(cmcdReporting), mpd[match[4]:])
		}
	}
	return mpd
}

var partLine = regexp.MustCompile(`(?m)^#EXT-X-(?:PART|PRELOAD-HINT):.*URI="([^"\r\n]*)".*`)

// RangedParts returns the files of which a low-latency playlist lists byte ranges.
func RangedParts(playlist []byte, url string) (files []string) {
	if !bytes.Contains(playlist, []byte("#EXT-X-PART")) {
		return nil
	}
	for _, match := range partLine.FindAllSubmatch(playlist, maxRenditions) {
		if bytes.Contains(match[0], []byte("BYTERANGE")) {
			files = append(files, Resolve(url, string(match[1])))
		}
	}
	return slices.Compact(files)
}
