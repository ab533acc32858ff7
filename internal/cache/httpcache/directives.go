package httpcache

import (
	"errors"
	"strconv"
	"strings"
	"time"
)

// Absent stands for a duration that was not given.
const Absent time.Duration = -1

// Directives are a Cache-Control field.
type Directives struct {
	NoStore, NoCache, NoTransform, OnlyIfCached      bool
	Private, Public, MustRevalidate, ProxyRevalidate bool
	MustUnderstand                                   bool

	MaxAge, SharedMaxAge, MinFresh, StaleWhileRevalidate, StaleIfError time.Duration
}

// ParseDirectives reads a Cache-Control value. A duration that is no number
// counts as 0; of two, the first holds. private and no-cache with field names
// count for the whole response.
func ParseDirectives(value string) Directives {
	d := Directives{
		MaxAge:               Absent,
		SharedMaxAge:         Absent,
		MinFresh:             Absent,
		StaleWhileRevalidate: Absent,
		StaleIfError:         Absent,
	}
	if strings.Contains(value, `\`) {
		value = withoutEscapes.Replace(value)
	}
	for value != "" {
		var item string
		item, value = cutList(value)
		name, argument, _ := strings.Cut(item, "=")
		var duration *time.Duration
		switch strings.ToLower(strings.TrimSpace(name)) {
		case "no-store":
			d.NoStore = true
		case "no-cache":
			d.NoCache = true
		case "no-transform":
			d.NoTransform = true
		case "only-if-cached":
			d.OnlyIfCached = true
		case "private":
			d.Private = true
		case "public":
			d.Public = true
		case "must-revalidate":
			d.MustRevalidate = true
		case "proxy-revalidate":
			d.ProxyRevalidate = true
		case "must-understand":
			d.MustUnderstand = true
		case "max-age":
			duration = &d.MaxAge
		case "s-maxage":
			duration = &d.SharedMaxAge
		case "min-fresh":
			duration = &d.MinFresh
		case "stale-while-revalidate":
			duration = &d.StaleWhileRevalidate
		case "stale-if-error":
			duration = &d.StaleIfError
		}
		if duration != nil && *duration == Absent {
			*duration = deltaSeconds(strings.Trim(argument, `" `))
		}
	}
	return d
}

var withoutEscapes = strings.NewReplacer(`\\`, "", `\"`, "")

// cutList returns a list's first item. A comma in quotes does not end it.
func cutList(list string) (item, rest string) {
	quoted := false
	for i := range len(list) {
		if list[i] == '"' {
			quoted = !quoted
		} else if list[i] == ',' && !quoted {
			return strings.TrimSpace(list[:i]), list[i+1:]
		}
	}
	return strings.TrimSpace(list), ""
}

func deltaSeconds(text string) time.Duration {
	sec, err := strconv.ParseUint(text, 10, 31)
	if err != nil && !errors.Is(err, strconv.ErrRange) {
		return 0
	}
	return time.Duration(sec) * time.Second
}
