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
	"github.com/nearhit/nearhit/internal/serve/admin"
)

// problemsLast is how long something that went wrong stays a problem.
const problemsLast = 5 * time.Minute

// problems returns what an operator should see to, always in the same order of kinds.
func (s *Server) problems() []admin.Problem {
	problems, status := []admin.Problem{}, s.status()
	add := func(kind string, urgent bool, advice, format string, args ...any) {
		problems = append(problems, admin.Problem{Kind: kind, Urgent: urgent, Text: fmt.Sprintf(format, args...), Advice: advice})
	}
	var originErrors, serverErrors, refusals, successes int64
	for _, p := range s.parts.Board.Timeline(problemsLast, 1) {
		originErrors, serverErrors = originErrors+p.OriginErrors, serverErrors+p.ServerErrors
		refusals, successes = refusals+p.Refusals, successes+p.Successes
	}
	for _, base := range s.parts.Cache.Origins.Failing() {
		add("origin-down", true, "Check the link and --origin. What is cached is served meanwhile.", "The origin %s failed when it was last asked.", secret.Blank(base))
	}
	if serverErrors > 0 {
		add("server-errors", true, "", "Viewers got %s (5xx) in the last five minutes.", counted(serverErrors, "error", "errors"))
	}
	const leastRefusals = 5
	if refusals >= leastRefusals && refusals > successes/4 {
		add("refusals", true, "The origin may want a token, a header or another host name; `nearhit check URL` shows its answer.",
			"Viewers were refused (4xx) %d times in the last five minutes, and served %d times.", refusals, successes)
	}
	if expires := status.CertificateExpires; !expires.IsZero() && time.Until(expires) < 7*24*time.Hour {
		add("certificate", time.Until(expires) < 24*time.Hour, "Renew it, and reload.", "The certificate is valid until %s.", expires.Format(time.DateOnly))
	}
	if originErrors > 0 {
		add("origin-errors", false, "The edge's log has the causes.", "%s from an origin failed in the last five minutes.", counted(originErrors, "fetch", "fetches"))
	}
	problems = append(problems, s.connectionProblems(status.Backhaul)...)
	if freeBytes, full := datadir.FreeBytes(s.config.DataDir); full {
		add("disk", true, "Free some space, or lower --cache-size.", "The disk of the data directory is full: %s is free.", bytesize.Size(freeBytes))
	}
	for _, file := range []*boltfile.File{s.index, s.parts.Decisions.File} {
		if path := file.SetAside(7 * 24 * time.Hour); path != "" {
			add("damage", false, "Check the disk, and delete that file. `nearhit preload --list` shows which pins are whole.", "A damaged file has been set aside as %s, and a new one begun.", path)
		}
	}
	for _, path := range s.parts.Shelf.Damaged() {
		add("pins", true, "Preload the title that `nearhit preload --list` lacks again, or delete that file.", "The record of a preloaded or pinned title cannot be read: %s.", path)
	}
	var broken, outdated []string
	for _, t := range s.parts.Shelf.Titles() {
		if t.Pinned && t.Missing > 0 {
			broken = append(broken, t.Name)
		} else if t.Outdated {
			outdated = append(outdated, t.Name)
		}
	}
	if len(broken) > 0 {
		add("pins", true, "`nearhit preload --verify` mends them.", "These pinned titles are not whole: %s.", someOf(broken))
	}
	if len(outdated) > 0 {
		add("pins", false, "Preload them again. Until then, the old version is kept for when the origin is away.", "The origin has changed or removed these pinned titles: %s.", someOf(outdated))
	}
	if time.Since(time.Unix(s.saveFailedAt.Load(), 0)) < time.Minute {
		add("disk", true, "The edge's log has the cause.", "The index or the decision log cannot be saved.")
	}
	if why := s.filler.Problem(); why != "" {
		add("fill", false, "", "The list of titles to fill cannot be read: %s.", why)
	}
	for _, lines := range s.parts.Cache.SharingAdvice(time.Now().Add(-time.Hour)) {
		add("not-shared", false, "If they differ by a viewer's token, add "+lines+" to the settings, and restart. Unlike --ignore-param, that has the origin check each viewer.",
			"Different URLs keep bringing the same video, so viewers do not share it.")
	}
	uncached := s.uncachedTitles()
	for _, why := range slices.Sorted(maps.Keys(uncached)) {
		add("not-cached", why == httpcache.CannotWrite, "The reason: "+why.Advice()+".", "Video is not being cached: %s.", someOf(uncached[why]))
	}
	if status.Policy != status.ConfiguredPolicy {
		add("guard", true, "`nearhit reload` tries it again.", "The viewers of %s did clearly worse in the trial, so the edge has fallen back to %s.", status.ConfiguredPolicy, status.Policy)
	}
	if status.DroppedDecisions > 0 {
		add("log", false, "The disk may be too slow.", "%s could not be logged since the start.", counted(int64(status.DroppedDecisions), "decision", "decisions"))
	}
	return problems
}

// connectionProblems names the origins whose connections, and not the link, are too slow for their video.
func (s *Server) connectionProblems(link backhaul.Report) (problems []admin.Problem) {
	for _, o := range link.Origins {
		text := fmt.Sprintf("One connection to %s carries only %.2g Mbit/s, although the link has room for more", o.Address, o.ConnectionMbps)
		var advice string
		switch o.LimitedBy {
		case backhaul.ByLoss:
			text += fmt.Sprintf(": it loses %.2g%% of its packets, at a round trip of %.0f ms.", 100*link.LossShare, 1e3*o.RoundTripSec)
			advice = "BBR at the origin would help, if it is not in use yet (on Linux, net.ipv4.tcp_congestion_control=bbr)."
		case backhaul.ByOrigin:
			text += "."
			advice = "The origin seems to limit the rate of each response."
		default:
			continue
		}
		if s.parts.Cache.Origins.TakesRanges(o.Address) {
			advice += " Meanwhile each segment is fetched in several ranges at once."
		} else {
			advice += " Segments could be fetched in several ranges at once, if the origin answered Range requests over HTTP/1.1 with a strong ETag."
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
	byReason, names := map[httpcache.Refusal][]string{}, map[uint64]string{}
	uncached := s.parts.Cache.UncachedSince(time.Now().Add(-problemsLast))
	if len(uncached) == 0 {
		return nil
	}
	for _, t := range s.parts.Catalog.Titles() {
		names[t.Programme()] = t.Name
	}
	for _, u := range uncached {
		byReason[u.Why] = append(byReason[u.Why], cmp.Or(names[u.Audience], u.Folder, "a title that has been forgotten"))
	}
	return byReason
}

func someOf(names []string) string {
	const mostNamed = 3
	if names = slices.Compact(slices.Sorted(slices.Values(names))); len(names) > mostNamed {
		names = append(names[:mostNamed], fmt.Sprintf("and %d more", len(names)-mostNamed))
	}
	return strings.Join(names, ", ")
}
