package manifest

import (
	"regexp"
	"slices"
	"strings"
)

// This file edits multivariant playlists. All that it does not drop or move stays as it was written.

const (
	variantTag = "#EXT-X-STREAM-INF"
	iFramesTag = "#EXT-X-I-FRAME-STREAM-INF"
	mediaTag   = "#EXT-X-MEDIA"
)

// An item is one line of a multivariant playlist or, for a variant, its tag and its URI.
type item struct {
	text, tag  string
	attributes map[string]string
	ref        string // the URL that it names, as written, or empty
}

type items []item

// A groupID is a group's type and name.
type groupID struct{ kind, name string }

func (e *item) group() groupID { return groupID{e.attributes["TYPE"], e.attributes["GROUP-ID"]} }

// uses returns the group of that type which a variant or an I-frame playlist names.
func (e *item) uses(kind string) groupID { return groupID{kind, e.attributes[kind]} }

func (e *item) isStream() bool { return e.tag == variantTag || e.tag == iFramesTag }

func readItems(text string) (all items) {
	variant := -1 // the one that still lacks its URI
	for line := range strings.Lines(text + "\n") {
		trimmed := strings.TrimSpace(line)
		if variant >= 0 && trimmed != "" && trimmed[0] != '#' {
			all[variant].text += line
			all[variant].ref = trimmed
			variant = -1
			continue
		}
		tag, value, _ := strings.Cut(trimmed, ":")
		e := item{text: line, tag: tag}
		switch tag {
		case variantTag:
			e.attributes = attributes(value)
			variant = len(all)
		case mediaTag, iFramesTag:
			e.attributes = attributes(value)
			e.ref = e.attributes["URI"]
		default:
			_, e.ref = linkOf(tag, value)
		}
		all = append(all, e)
	}
	return all
}

func (all items) text() (text []byte) {
	for _, e := range all {
		text = append(text, e.text...)
	}
	return text
}

// groups returns the groups that have members, and those that a variant or an I-frame playlist names.
func (all items) groups() (defined, used map[groupID]bool) {
	defined, used = map[groupID]bool{}, map[groupID]bool{}
	for _, e := range all {
		if e.tag == mediaTag {
			defined[e.group()] = true
		}
		if e.isStream() {
			used[e.uses("AUDIO")] = true
			used[e.uses("VIDEO")] = true
			used[e.uses("SUBTITLES")] = true
		}
	}
	return defined, used
}

var subtitleGroup = regexp.MustCompile(`,\s*SUBTITLES="[^"]*"|SUBTITLES="[^"]*",`)

// without drops the items whose reference matches. A variant or an I-frame playlist goes with the last member of
// its audio or video group, and a group with the last of those that name it.
func (all items) without(drops func(ref string) bool) items {
	wasDefined, wasUsed := all.groups()
	all = slices.DeleteFunc(all, func(e item) bool { return e.ref != "" && drops(e.ref) })

	isDefined, _ := all.groups()
	isEmptied := func(id groupID) bool { return wasDefined[id] && !isDefined[id] }
	all = slices.DeleteFunc(all, func(e item) bool {
		return e.isStream() && (isEmptied(e.uses("AUDIO")) || isEmptied(e.uses("VIDEO")))
	})
	for i, e := range all {
		if e.isStream() && isEmptied(e.uses("SUBTITLES")) {
			all[i].text = subtitleGroup.ReplaceAllString(e.text, "")
		}
	}

	_, isUsed := all.groups()
	return slices.DeleteFunc(all, func(e item) bool {
		return e.tag == mediaTag && wasUsed[e.group()] && !isUsed[e.group()]
	})
}

// startingWith moves the variant with that ID before all others.
func (all items) startingWith(id string) items {
	first := slices.IndexFunc(all, func(e item) bool { return e.tag == variantTag })
	wanted := slices.IndexFunc(all, func(e item) bool { return e.tag == variantTag && variantID(e.ref) == id })
	if wanted <= first {
		return all
	}
	moved := all[wanted]
	all = slices.Delete(all, wanted, wanted+1)
	// Variables and groups are defined before they are used, so what stood before the variant still does.
	var definitions, rest items
	for _, e := range all[first:wanted] {
		if e.tag == mediaTag || e.tag == "#EXT-X-DEFINE" {
			definitions = append(definitions, e)
		} else {
			rest = append(rest, e)
		}
	}
	return slices.Concat(all[:first], definitions, items{moved}, rest, all[wanted:])
}
