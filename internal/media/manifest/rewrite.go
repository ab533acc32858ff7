package manifest

import (
	"bytes"
	"cmp"
	"encoding/json"
	"regexp"
	"slices"
	"strings"
)

// A reference pattern's matching group is a reference that is absolute or starts at the root.
var (
	hlsReference = regexp.MustCompile(`(?m)^[ \t]*((?i:https?:)?/[^\r\n]*)|[:,` +
		`](?:URI|SERVER-URI|X-ASSET-URI|X-ASSET-LIST)="((?i:https?:)?/[^"\r\n]*)"|^#EXT-X-DEFINE:[^\r\n` +
		`]*VALUE="((?i:https?:)//[^"\r\n]*)"`)
	dashReference = regexp.MustCompile(`<(?:\w+:)?BaseURL(?:\s[^<>]*)?>\s*(?:<!\[CDATA\[)?((?i:https?:)?/[^<\s\]]*)` +
		`|\s(?:media|initialization|index|sourceURL)\s*=\s*["']((?i:https?:)?/[^"']*)` +
		`|(?:<(?:\w+:)?(?:Location|PatchLocation)(?:\s[^<>]*)?>\s*(?:<!\[CDATA\[)?` +
		`|\sxlink:href\s*=\s*["'])((?i:https?:)?/[^<\s\]"']*)`)
	dashScope = regexp.MustCompile(`</?(?:\w+:)?(?:Period|AdaptationSet|Representation)(?:\s[^<>]*|/)?>`)
)

// A reference is where one stands in a manifest, and what is to take its place.
type reference struct {
	start, end  int
	group       int // of its pattern
	replacement string
}

// variableGroup is one of hlsReference.
const variableGroup = 3

// The groups of dashReference.
const (
	baseURLGroup = iota + 1
	segmentGroup
)

// Rewrite passes each absolute or root-relative reference through replace, and
// leaves every other byte as it is. It needs no well-formed manifest.
func Rewrite(body []byte, replace func(ref string) string) []byte {
	if bytes.Contains(body[:min(len(body), 64)], []byte("#EXTM3U")) {
		return RewriteLines(body, replace)
	}
	return rewrite(body, dashReference, replace)
}

// RewriteLines is [Rewrite] for whole lines of an HLS playlist.
func RewriteLines(lines []byte, replace func(ref string) string) []byte {
	mayHaveReference := bytes.Contains(lines, []byte("/"))
	if !mayHaveReference {
		return lines
	}
	return rewrite(lines, hlsReference, replace)
}

func rewrite(body []byte, pattern *regexp.Regexp, replace func(ref string) string) []byte {
	var refs []reference
	var variables *hlsReader
	for _, match := range pattern.FindAllSubmatchIndex(body, -1) {
		at := 2 + slices.IndexFunc(match[2:], func(offset int) bool { return offset >= 0 })
		ref := string(body[match[at]:match[at+1]])
		replacement := replace(ref)
		// a variable may hold the host
		if pattern == hlsReference && strings.Contains(ref, "{$") && replacement == ref {
			variables = cmp.Or(variables, readerOf(string(body), Source{}))
			if filled := variables.fill(ref); replace(filled) != filled {
				replacement = replace(filled)
			}
		} else if pattern == hlsReference && at/2 == variableGroup && !strings.HasSuffix(ref, "/") {
			// what uses it adds the slash
			replacement = strings.TrimSuffix(replacement, "/")
		}
		refs = append(refs, reference{match[at], match[at+1], at / 2, replacement})
	}
	if pattern == dashReference {
		refs = withoutForeign(body, refs)
	}
	var out []byte
	done := 0
	for _, ref := range refs {
		if ref.replacement != string(body[ref.start:ref.end]) {
			out = append(append(out, body[done:ref.start]...), ref.replacement...)
			done = ref.end
		}
	}
	if done == 0 {
		return body
	}
	return append(out, body[done:]...)
}

// A scope is the MPD, a period, an adaptation set or a representation.
type scope struct {
	parent *scope
	depth  int
	// It, or a scope within it, has a BaseURL at a host that the edge does not serve.
	foreign, foreignWithin bool
}

func (s *scope) underForeign() bool { return s != nil && (s.foreign || s.parent.underForeign()) }

// withoutForeign leaves out the references that a player may resolve against another host, where a path at the edge
// would lead astray.
func withoutForeign(mpd []byte, refs []reference) []reference {
	isForeign := func(ref reference) bool {
		text := string(mpd[ref.start:ref.end])
		return ref.group == baseURLGroup && ref.replacement == text && (text[0] != '/' || strings.HasPrefix(text, "//"))
	}
	if !slices.ContainsFunc(refs, isForeign) {
		return refs
	}
	scopes := make([]*scope, len(refs))
	current := &scope{}
	tags := dashScope.FindAllIndex(mpd, -1)
	for i, ref := range refs {
		for ; len(tags) > 0 && tags[0][1] <= ref.start; tags = tags[1:] {
			switch tag := mpd[tags[0][0]:tags[0][1]]; {
			case tag[1] == '/':
				current = cmp.Or(current.parent, current)
			case tag[len(tag)-2] != '/' && current.depth < maxDepth:
				current = &scope{parent: current, depth: current.depth + 1}
			}
		}
		scopes[i] = current
		if isForeign(ref) {
			current.foreign = true
			for s := current; s != nil; s = s.parent {
				s.foreignWithin = true
			}
		}
	}
	var kept []reference
	for i, ref := range refs {
		switch s := scopes[i]; {
		case ref.group == baseURLGroup && s.parent.underForeign():
		case ref.group == segmentGroup && (s.underForeign() || s.foreignWithin): // the scopes within inherit it
		default:
			kept = append(kept, ref)
		}
	}
	return kept
}

var (
	patchLocation = regexp.MustCompile(`(?s)<(?:\w+:)?PatchLocation[\s>].*?</(?:\w+:)?PatchLocation>`)
	reloadURI     = regexp.MustCompile(`("RELOAD-URI"\s*:\s*)("(?:[^"\\]|\\.)*")`)
)

// WithoutPatches returns an MPD that does not say where its patches are.
func WithoutPatches(mpd []byte) []byte {
	if !bytes.Contains(mpd, []byte("PatchLocation")) {
		return mpd
	}
	return patchLocation.ReplaceAll(mpd, nil)
}

// RewriteReloadURI is Rewrite for the JSON of content steering. It returns nil if nothing changes.
func RewriteReloadURI(body []byte, replace func(ref string) string) []byte {
	at, ref := reloadURI.FindSubmatchIndex(body), ""
	if at == nil || json.Unmarshal(body[at[4]:at[5]], &ref) != nil || replace(ref) == ref {
		return nil
	}
	quoted, _ := json.Marshal(replace(ref)) // a string
	return slices.Concat(body[:at[4]], quoted, body[at[5]:])
}

const cmcdReporting = `<ClientDataReporting><CMCDParameters schemeIdUri="urn:mpeg:dash:cta-5004:2023" ` +
	`version="1" mode="query" ` +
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
	existing := serviceDescription.FindAllSubmatchIndex(mpd[:period[0]], maxDescriptors)
	if len(existing) == 0 {
		return slices.Concat(mpd[:period[0]],
			[]byte(`<ServiceDescription id="0">`+cmcdReporting+`</ServiceDescription>`), mpd[period[0]:])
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
