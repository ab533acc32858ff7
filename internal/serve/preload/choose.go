package preload

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/language"

	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/serve/preloads"
)

// A rungChoice is one item of Order.Rungs: the highest rung within both limits, or else the lowest.
type rungChoice struct{ height, kbps float64 }

// parseRungs returns none for all.
func parseRungs(words []string) (choices []rungChoice, err error) {
	for _, word := range words {
		word = strings.ToLower(strings.TrimSpace(word))
		digits := strings.TrimRight(word, "kpbits/ ")
		number, _ := strconv.ParseFloat(digits, 64)
		switch unit := strings.TrimSpace(word[len(digits):]); {
		case word == "all":
			return nil, nil
		case word == "lowest":
			choices = append(choices, rungChoice{})
		case word == "highest":
			choices = append(choices, rungChoice{math.Inf(1), math.Inf(1)})
		case number > 0 && unit == "p":
			choices = append(choices, rungChoice{number, math.Inf(1)})
		case number > 0 && strings.HasPrefix(unit, "k"):
			choices = append(choices, rungChoice{math.Inf(1), number})
		default:
			return nil, fmt.Errorf(
				"%.40q names no rung; write a height such as 720p, a bitrate such as 1500k, lowest, highest or all",
				word)
		}
	}
	return choices, nil
}

// chooseVideo chooses for each picture and codec by itself, since a viewer may need just that one.
func chooseVideo(set []manifest.Rendition, choices []rungChoice, chosen map[string]bool) error {
	ladders := map[[3]string][]manifest.Rendition{}
	for _, r := range set {
		if kind := [3]string{r.Picture, r.Class.Codecs, r.Class.DynamicRange}; r.Video {
			ladders[kind] = append(ladders[kind], r)
			chosen[r.Address()] = chosen[r.Address()] || len(choices) == 0
		}
	}
	for _, ladder := range ladders {
		slices.SortStableFunc(ladder, func(a, b manifest.Rendition) int { return cmp.Compare(a.Kbps, b.Kbps) })
		for _, choice := range choices {
			best := ladder[0]
			for _, r := range ladder {
				if r.Height == 0 && choice.height > 0 && !math.IsInf(choice.height, 1) {
					return fmt.Errorf("the manifest states no heights; choose rungs by bitrate, such as %.0fk",
						math.Ceil(r.Kbps))
				}
				if float64(r.Height) <= choice.height && r.Kbps <= choice.kbps {
					best = r
				}
			}
			chosen[best.Address()] = true
		}
	}
	return nil
}

// speaks reports whether a track is in one of the languages. A track that names none is in all of them.
func speaks(r *manifest.Rendition, languages []string) bool {
	own := usualForm(r.Language)
	return len(languages) == 0 || slices.ContainsFunc(languages, func(wanted string) bool {
		wanted = usualForm(wanted)
		return wanted == "all" || own == wanted || strings.HasPrefix(own, wanted+"-") ||
			(wanted != "none" && (own == "" || own == "und"))
	})
}

// usualForm makes one of a language's codes, such as ger, deu and DE.
func usualForm(code string) string {
	code = strings.ToLower(strings.TrimSpace(code))
	if tag, err := language.All.Parse(code); err == nil && code != "all" {
		return strings.ToLower(tag.String())
	}
	return code
}

// choose marks the addresses of the renditions that a choice takes, among those that can be had. It returns what an
// operator should know of that.
func choose(sets []manifest.Set, choice preloads.Choice, chosen map[string]bool) (warnings []string, err error) {
	rungs, err := parseRungs(choice.Rungs)
	type group struct {
		period int
		name   string
	}
	var offered []string
	spoken := map[group]bool{}
	first := map[group]*manifest.Rendition{}
	heard := false
	for _, set := range sets {
		err = cmp.Or(err, chooseVideo(set.Renditions, rungs, chosen))
		for _, r := range set.Renditions {
			wanted := r.Images || r.MediaType == "VIDEO" // a camera angle, which a chosen variant may need
			if g := (group{set.Period, r.Group}); r.Subtitles {
				wanted = speaks(&r, choice.Subtitles)
			} else if r.IsCompanion() && !r.Images {
				wanted = speaks(&r, choice.Audio)
				offered = append(offered, r.Language)
				spoken[g] = spoken[g] || wanted
				first[g] = cmp.Or(first[g], &r)
				heard = heard || wanted
			}
			chosen[r.Address()] = chosen[r.Address()] || wanted
		}
	}
	if len(offered) > 0 && !heard {
		return nil, fmt.Errorf("it has no audio in %.80q; it has %.200q",
			choice.Audio, slices.Compact(slices.Sorted(slices.Values(offered))))
	}
	for g, r := range first {
		if !spoken[g] {
			chosen[r.Address()] = true
			warnings = append(warnings, fmt.Sprintf("a part of it has no audio in %.80q, and gets %.20q",
				choice.Audio, r.Language))
		}
	}
	return warnings, err
}

// usable leaves out the renditions that cannot be had, and backups of others.
func usable(all []manifest.Set, reaches func(url string) bool) (sets []manifest.Set, unreachable int) {
	for _, set := range all {
		seen := map[string]bool{}
		set.Renditions = slices.DeleteFunc(slices.Clone(set.Renditions), func(r manifest.Rendition) bool {
			if address := r.Address(); address != "" && !reaches(address) {
				unreachable++
				return true
			}
			likeness := fmt.Sprint(r.Kbps, r.Height, r.Codecs, r.Class.DynamicRange)
			isBackup := r.Video && r.PlaylistURL != "" && r.Kbps > 0 && seen[likeness]
			seen[likeness] = true
			return isBackup
		})
		sets = append(sets, set)
	}
	return sets, unreachable
}
