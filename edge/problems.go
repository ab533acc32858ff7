package edge

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/base/boltfile"
	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/cache/datadir"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/serve/admin"
)

// problemsLast is how long something that went wrong stays a problem.
const problemsLast = 5 * time.Minute

type problemList []admin.Problem

func (l *problemList) add(kind string, urgent bool, text, advice string) {
	*l = append(*l, admin.Problem{Kind: kind, Urgent: urgent, Text: text, Advice: advice})
}

// problems returns what an operator should see to, always in the same order of kinds.
func (s *Server) problems() []admin.Problem {
	list, status := problemList{}, s.status()
	lately := s.parts.Board.Sum(problemsLast)
	s.addOriginProblems(&list, &lately)
	addViewerProblems(&list, &lately)
	if expires := status.CertificateExpires; !expires.IsZero() && time.Until(expires) < 7*24*time.Hour {
		text := fmt.Sprintf("The certificate is valid until %s.", expires.Format(time.DateOnly))
		list.add("certificate", time.Until(expires) < 24*time.Hour, text, "Renew it, and reload.")
	}
	if time.Since(s.parts.Cache.LastBusy()) < problemsLast {
		list.add("overload", true, "The edge has refused work for want of memory in the last five minutes.",
			"Those who are watching come first. Give it more memory, or see why the origin is slow.")
	}
	list = append(list, s.connectionProblems(status.Backhaul)...)
	s.addDiskProblems(&list)
	s.addPinProblems(&list)
	s.addCachingProblems(&list)
	if status.Policy != status.ConfiguredPolicy {
		text := fmt.Sprintf("The viewers of %s did clearly worse in the trial, so the edge has fallen back to %s.",
			status.ConfiguredPolicy, status.Policy)
		list.add("guard", true, text, "`nearhit reload` tries it again.")
	}
	if status.DroppedDecisions > 0 {
		count := counted(int64(status.DroppedDecisions), "decision", "decisions")
		list.add("log", false, count+" could not be logged since the start.", "The disk may be too slow.")
	}
	return list
}

const refusalAdvice = "The origin may want a token, a header or another host name; " +
	"`nearhit check URL` shows its answer."

func (s *Server) addOriginProblems(list *problemList, lately *decisions.Sums) {
	origins := s.parts.Cache.Origins
	for _, base := range origins.Failing() {
		list.add("origin-down", true, fmt.Sprintf("The origin %s failed when it was last asked.", secret.Blank(base)),
			"Check the link and --origin. What is cached is served meanwhile.")
	}
	refusing := origins.Refusing(time.Now().Add(-problemsLast))
	for _, base := range slices.Sorted(maps.Keys(refusing)) {
		text := fmt.Sprintf("The origin %s has refused all of its latest requests, the last with status %d.",
			secret.Blank(base), refusing[base])
		list.add("refusals", true, text, refusalAdvice)
	}
	const leastRefusals = 5
	if len(refusing) == 0 && lately.Refusals >= leastRefusals && lately.Refusals > lately.Successes/4 {
		text := fmt.Sprintf("Viewers were refused (4xx) %d times in the last five minutes, and served %d times.",
			lately.Refusals, lately.Successes)
		list.add("refusals", true, text, refusalAdvice)
	}
	if lately.OriginErrors > 0 {
		text := counted(lately.OriginErrors, "fetch", "fetches") + " from an origin failed in the last five minutes."
		list.add("origin-errors", false, text, "The edge's log has the causes.")
	}
}

func addViewerProblems(list *problemList, lately *decisions.Sums) {
	const leastStallSec, noticedShare, urgentShare = 5, 0.01, 0.05
	if lately.ServerErrors > 0 {
		count := counted(lately.ServerErrors, "error", "errors")
		list.add("server-errors", true, fmt.Sprintf("Viewers got %s (5xx) in the last five minutes.", count), "")
	}
	share := lately.StallSec / (lately.DeliveredSec + lately.StallSec)
	if lately.StallSec >= leastStallSec && share > noticedShare {
		text := fmt.Sprintf("By estimate, viewers stalled for %.1f%% of their time in the last five minutes.",
			100*share)
		list.add("stalls", share > urgentShare, text,
			"If the backhaul is full, preload or fill what they watch. If not, their own links may be slow.")
	}
}

func (s *Server) addDiskProblems(list *problemList) {
	if freeBytes, isFull := datadir.FreeBytes(s.config.DataDir); isFull {
		text := fmt.Sprintf("The disk of the data directory is full: %s is free.", bytesize.Size(freeBytes))
		list.add("disk", true, text, "Free some space, or lower --cache-size.")
	}
	if time.Since(time.Unix(s.saveFailedAt.Load(), 0)) < time.Minute {
		list.add("disk", true, "The index or the decision log cannot be saved.", "The edge's log has the cause.")
	}
	for _, file := range []*boltfile.File{s.index, s.parts.Decisions.File} {
		if path := file.SetAside(7 * 24 * time.Hour); path != "" {
			list.add("damage", false,
				fmt.Sprintf("A damaged file has been set aside as %s, and a new one begun.", path),
				"Check the disk, and delete that file. `nearhit preload --list` shows which pins are whole.")
		}
	}
}

func (s *Server) addPinProblems(list *problemList) {
	for _, path := range s.parts.Preloads.Damaged() {
		list.add("pins", true, fmt.Sprintf("The record of a preloaded or pinned title cannot be read: %s.", path),
			"Preload the title that `nearhit preload --list` lacks again, or delete that file.")
	}
	var broken, outdated []string
	for _, t := range s.parts.Preloads.Titles() {
		if t.Pinned && t.Missing > 0 {
			broken = append(broken, t.Name)
		} else if t.Outdated {
			outdated = append(outdated, t.Name)
		}
	}
	if len(broken) > 0 {
		text := fmt.Sprintf("These pinned titles are not whole: %s.", someOf(broken))
		list.add("pins", true, text, "`nearhit preload --verify` mends them.")
	}
	if len(outdated) > 0 {
		text := fmt.Sprintf("The origin has changed or removed these pinned titles: %s.", someOf(outdated))
		list.add("pins", false, text,
			"Preload them again. Until then, the old version is kept for when the origin is away.")
	}
}

func (s *Server) addCachingProblems(list *problemList) {
	if why := s.filler.Problem(); why != "" {
		list.add("fill", false, fmt.Sprintf("The list of titles to fill cannot be read: %s.", why), "")
	}
	for _, lines := range s.parts.Cache.SharingAdvice(time.Now().Add(-time.Hour)) {
		list.add("not-shared", false, "Different URLs keep bringing the same video, so viewers do not share it.",
			"If they differ by a viewer's token, add "+lines+" to the settings, and restart. "+
				"Unlike --ignore-param, that has the origin check each viewer.")
	}
	uncached := s.uncachedTitles()
	for _, why := range slices.Sorted(maps.Keys(uncached)) {
		text := fmt.Sprintf("Video is not being cached: %s.", someOf(uncached[why]))
		list.add("not-cached", why == httpcache.CannotWrite, text, "The reason: "+why.Advice()+".")
	}
}

// connectionProblems names the origins whose connections, and not the link, are too slow for their video.
func (s *Server) connectionProblems(link backhaul.Report) (problems []admin.Problem) {
	for _, o := range link.Origins {
		text := fmt.Sprintf("One connection to %s carries only %.2g Mbit/s, although the link has room for more",
			o.Address, o.ConnectionMbps)
		var advice string
		switch o.LimitedBy {
		case backhaul.ByLoss:
			text += fmt.Sprintf(": it loses %.2g%% of its packets, at a round trip of %.0f ms.",
				100*link.LossShare, 1e3*o.RoundTripSec)
			advice = "BBR at the origin would help, if it is not in use yet (on Linux, " +
				"net.ipv4.tcp_congestion_control=bbr)."
		case backhaul.ByOrigin:
			text += "."
			advice = "The origin seems to limit the rate of each response."
		default:
			continue
		}
		if s.parts.Cache.Origins.TakesRanges(o.Address) {
			advice += " Meanwhile each segment is fetched in several ranges at once."
		} else {
			advice += " Segments could be fetched in several ranges at once, " +
				"if the origin answered Range requests over HTTP/1.1 with a strong ETag."
		}
		problems = append(problems, admin.Problem{Kind: "slow-connections", Text: text, Advice: advice})
	}
	return problems
}

func counted(n int64, one, several string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(n, " ", several)
}

func (s *Server) uncachedTitles() map[httpcache.Refusal][]string {
	byReason := map[httpcache.Refusal][]string{}
	names := map[uint64]string{}
	uncached := s.parts.Cache.UncachedSince(time.Now().Add(-problemsLast))
	if len(uncached) == 0 {
		return nil
	}
	for _, t := range s.parts.Catalog.Titles() {
		names[t.Programme()] = t.Name
	}
	for _, u := range uncached {
		byReason[u.Why] = append(byReason[u.Why],
			cmp.Or(names[u.Audience], u.Folder, "a title that has been forgotten"))
	}
	return byReason
}

func someOf(names []string) string {
	const mostNamed = 3
	names = slices.Compact(slices.Sorted(slices.Values(names)))
	if len(names) > mostNamed {
		names = append(names[:mostNamed], fmt.Sprintf("and %d more", len(names)-mostNamed))
	}
	return strings.Join(names, ", ")
}
