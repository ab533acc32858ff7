package edge

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/base/secret"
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
	var originErrors, serverErrors int64
	for _, p := range s.parts.Board.Timeline(problemsLast, 1) {
		originErrors, serverErrors = originErrors+p.OriginErrors, serverErrors+p.ServerErrors
	}
	for _, base := range s.parts.Cache.Origins.Failing() {
		add("origin-down", true, "Check the link and --origin. What is cached is served meanwhile.", "The origin %s failed when it was last asked.", secret.Blank(base))
	}
	if serverErrors > 0 {
		add("server-errors", true, "", "Viewers got %s (5xx) in the last five minutes.", counted(serverErrors, "error", "errors"))
	}
	if originErrors > 0 {
		add("origin-errors", false, "The edge's log has the causes.", "%s from an origin failed in the last five minutes.", counted(originErrors, "fetch", "fetches"))
	}
	const leastFreeBytes = 100e6
	var disk unix.Statfs_t
	if unix.Statfs(s.config.DataDir, &disk) == nil {
		if freeBytes := float64(disk.Bavail) * float64(disk.Bsize); freeBytes < leastFreeBytes {
			add("disk", true, "Free some space, or lower --cache-size.", "The disk of the data directory is full: %s is free.", bytesize.Size(freeBytes))
		}
	}
	if time.Since(time.Unix(s.saveFailedAt.Load(), 0)) < time.Minute {
		add("disk", true, "The edge's log has the cause.", "The index or the decision log cannot be saved.")
	}
	uncached := s.uncachedTitles()
	for _, why := range slices.Sorted(maps.Keys(uncached)) {
		const mostNamed = 3
		names := slices.Compact(slices.Sorted(slices.Values(uncached[why])))
		if len(names) > mostNamed {
			names = append(names[:mostNamed], fmt.Sprintf("and %d more", len(names)-mostNamed))
		}
		add("not-cached", why == httpcache.CannotWrite, "The reason: "+why.Advice()+".", "Video is not being cached: %s.", strings.Join(names, ", "))
	}
	if status.Policy != status.ConfiguredPolicy {
		add("guard", true, "`nearhit reload` tries it again.", "The viewers of %s did clearly worse in the trial, so the edge has fallen back to %s.", status.ConfiguredPolicy, status.Policy)
	}
	if status.DroppedDecisions > 0 {
		add("log", false, "The disk may be too slow.", "%s could not be logged since the start.", counted(int64(status.DroppedDecisions), "decision", "decisions"))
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
