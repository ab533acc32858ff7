package forecast

import (
	"fmt"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

// This file says what a forecast rests on, and where that is weak.

func (f *Forecast) assume(format string, args ...any) {
	f.Assumptions = append(f.Assumptions, fmt.Sprintf(format, args...))
}

// doubt takes a clause for the headline, and a warning that says more.
func (f *Forecast) doubt(clause, warning string) {
	f.doubts = append(f.doubts, clause)
	f.Warnings = append(f.Warnings, warning)
}

func listKbps(ladderKbps []float64) string {
	return strings.Trim(fmt.Sprintf("%.0f", ladderKbps), "[]")
}

func (f *Forecast) describeTitles(viewings []*viewing, s *scenario.Scenario) {
	const fewShare = 0.2
	var kbit, scoredSec, guessedSec, allSec float64
	for _, v := range viewings {
		allSec += v.watchedSec
		if !v.title.isListed {
			guessedSec += v.watchedSec
		}
		if v.endSec-viewings[0].startSec >= s.RunSec-s.ScoredSec {
			kbit += v.kbit
			scoredSec += v.watchedSec
		}
	}
	f.LoggedKbps = kbit / max(1, scoredSec)
	f.assume("Each title has its own ladder. The usual one is %s kbit/s, and all have segments of %.3g s. "+
		"For %.0f%% of the video, ladders are from the origin's manifests, and for the rest from the sizes in the log.",
		listKbps(s.LadderKbps), s.SegmentSec, 100*(1-guessedSec/allSec))
	if guessedSec > fewShare*allSec {
		f.doubt("the titles' manifests were not read",
			"Without a title's manifest, its ladder has only the rungs that were watched. Give --origin to read them.")
	}
}

func (f *Forecast) describeViewers(t *Traffic, viewings []*viewing, allViewings int, s *scenario.Scenario) {
	const leastViewings = 10
	var tried, withoutAgent float64
	for _, v := range viewings {
		if v.tried {
			tried++
		}
		if !v.hasAgent {
			withoutAgent++
		}
	}
	count := float64(len(viewings))
	f.assume("The last %d of %d viewings are replayed, over %.1f hours, from an empty cache. "+
		"The last %.1f hours are scored.",
		len(viewings), allViewings, s.RunSec/3600, s.ScoredSec/3600)
	f.assume("%.0f%% of the viewings are taken to be on devices that can take virtual hits. "+
		"Players are guessed by their user agents.", 100*tried/count)
	if withoutAgent > count/2 {
		f.doubt("the log has no user agents", "The log has no user agents, so no viewer is taken to get virtual hits. "+
			"Those on computers would gain more. Add the user agent to the log's format.")
	}
	if len(viewings) < leastViewings {
		f.doubt(fmt.Sprintf("the log has only %d viewings", len(viewings)),
			"Give a log with more viewings, such as a week's.")
	} else if len(t.addresses) == 1 {
		f.Warnings = append(f.Warnings, "All requests come from one address, so viewers are told apart only by where "+
			"they are in a title. If that is a proxy's, add X-Forwarded-For to the log's format.")
	}
}

func (f *Forecast) describeLink(s *scenario.Scenario) {
	link := "It has no loss, and the origin answers in 0.1 s; --backhaul-round-trip and --backhaul-loss change that."
	if s.IsReal() {
		link = fmt.Sprintf("Its round trip is %.0f ms, and it loses %.2g%% of its packets.",
			1e3*s.RoundTripSec, 100*s.LossShare)
		link += fmt.Sprintf(" nearhit keeps its queue short, and so fills %.0f%% of it.",
			100*usableShare(s.RoundTripSec))
	}
	f.assume("The replayed video has the whole backhaul of %g Mbit/s, and all of it may be cached. %s",
		s.BackhaulMbps, link)
}

func (f *Forecast) describeGaps(t *Traffic, all []*viewing) {
	const fewShare = 0.25
	var replayedBytes int64
	for _, v := range all {
		replayedBytes += v.sentBytes
	}
	if !t.found.IsZero() {
		f.Warnings = append(f.Warnings,
			"Viewers have URLs of their own, which no cache shares. The forecast holds only with "+
				strings.Join(t.found.Lines(), " and ")+"; `nearhit check --print-config` confirms that.")
	}
	for _, left := range f.LeftOut {
		share := float64(left.SentBytes) / float64(max(1, left.SentBytes+replayedBytes))
		if left.Reason != asAudio && (share > fewShare || left.Reason == asTooMany) {
			f.doubt("much of the log's video is left out", left.String())
		}
	}
}

// String returns a sentence.
func (l LeftOut) String() string {
	return fmt.Sprintf("%s, with %s: %s.", english.Plural(l.Requests, "request", ""), bytesize.Size(l.SentBytes),
		l.Reason)
}
