package decisions

import (
	"cmp"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nearhit/nearhit/agent"
)

// A Filter selects records. Its zero value selects all.
type Filter struct {
	Since, Until                    time.Time // of the request; Until is not included
	Viewer, Title, RequestID, Group string
	// Address is a viewer's, as it is or as it is logged. TitlePart matches in any letter case.
	Address, TitlePart string
	Actions            []agent.Action
	Decided            bool  // only those that the policy was asked about
	After, Before      int64 // IDs, not included

	alias string // of Address, where the salt is known
}

// Selects applies all but After and Before.
func (f *Filter) Selects(r *Record) bool {
	is := func(want, got string) bool { return want == "" || want == got }
	return !r.Time.Before(f.Since) && (f.Until.IsZero() || r.Time.Before(f.Until)) &&
		is(f.Viewer, r.Viewer) && is(f.Title, r.Title) && is(f.RequestID, r.RequestID) && is(f.Group, r.Group) &&
		(is(f.Address, r.Address) || (f.alias != "" && f.alias == r.Address)) &&
		(f.TitlePart == "" || strings.Contains(strings.ToLower(r.Title), strings.ToLower(f.TitlePart))) &&
		(len(f.Actions) == 0 || slices.Contains(f.Actions, r.Action)) && (!f.Decided || r.Observation != nil)
}

// ParseFilter reads the parameters of the admin route.
func ParseFilter(q url.Values, now time.Time) (Filter, error) {
	f := Filter{
		Viewer:    q.Get("viewer"),
		Title:     q.Get("title"),
		RequestID: q.Get("request_id"),
		Group:     q.Get("group"),
		Decided:   q.Get("decided") == "true",
	}
	f.Address = strings.TrimSpace(q.Get("address"))
	f.TitlePart = q.Get("title_part")
	if address, err := netip.ParseAddr(strings.Trim(f.Address, "[]")); err == nil {
		f.Address = address.Unmap().String()
	}
	var err error
	for name, at := range map[string]*time.Time{"since": &f.Since, "until": &f.Until} {
		if *at, err = parseTime(q.Get(name), now); err != nil {
			return f, fmt.Errorf("%s is %.40q; write an age such as 15m or 2d, or a time such as 2026-01-31T12:00:00Z",
				name, q.Get(name))
		}
	}
	for name, id := range map[string]*int64{"after": &f.After, "before": &f.Before} {
		*id, err = strconv.ParseInt(cmp.Or(q.Get(name), "0"), 10, 63)
		if err != nil || *id < 0 {
			return f, fmt.Errorf("%s is %.40q; give the id of a decision", name, q.Get(name))
		}
	}
	for name := range strings.SplitSeq(strings.ToLower(q.Get("action")), ",") {
		switch action := agent.Action(strings.TrimSpace(name)); action {
		case "":
		case agent.Hit, agent.Virtual, agent.Fetch, Prefetch:
			f.Actions = append(f.Actions, action)
		default:
			return f, fmt.Errorf("action is %.40q; use hit, virtual, fetch or prefetch", name)
		}
	}
	return f, nil
}

// Values returns what ParseFilter reads.
func (f *Filter) Values() url.Values {
	q := url.Values{}
	set := func(name, value string, given bool) {
		if given && value != "" {
			q.Set(name, value)
		}
	}
	set("since", f.Since.Format(time.RFC3339Nano), !f.Since.IsZero())
	set("until", f.Until.Format(time.RFC3339Nano), !f.Until.IsZero())
	set("viewer", f.Viewer, true)
	set("title", f.Title, true)
	set("request_id", f.RequestID, true)
	set("address", f.Address, true)
	set("title_part", f.TitlePart, true)
	set("group", f.Group, true)
	set("action", strings.ReplaceAll(strings.Trim(fmt.Sprint(f.Actions), "[]"), " ", ","), true)
	set("decided", "true", f.Decided)
	set("after", strconv.FormatInt(f.After, 10), f.After > 0)
	set("before", strconv.FormatInt(f.Before, 10), f.Before > 0)
	return q
}

func parseTime(text string, now time.Time) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	days, err := strconv.ParseUint(strings.TrimSuffix(text, "d"), 10, 16)
	if err == nil && strings.HasSuffix(text, "d") {
		return now.AddDate(0, 0, -int(days)), nil
	}
	if age, err := time.ParseDuration(text); err == nil {
		return now.Add(-age.Abs()), nil
	}
	for _, layout := range []string{time.DateOnly, time.DateTime, "2006-01-02T15:04:05", "2006-01-02 15:04"} {
		if at, err := time.ParseInLocation(layout, text, now.Location()); err == nil {
			return at, nil
		}
	}
	return time.Parse(time.RFC3339Nano, text)
}
