package httpcache

import (
	"maps"
	"slices"
)

// A Refusal is why a response is not stored. Its value is a label of a metric, and a value in the decision log.
type Refusal string

// The refusals.
const (
	SetsCookie     Refusal = "set-cookie"
	Private        Refusal = "private"
	NoLifetime     Refusal = "no-lifetime"
	Authorized     Refusal = "authorization"
	VariesOnAll    Refusal = "vary"
	Personal       Refusal = "token"
	Page           Refusal = "page"
	TooLarge       Refusal = "too-large"
	CannotWrite    Refusal = "disk"
	BadStatus      Refusal = "status"
	RequestNoStore Refusal = "request"
)

var advice = map[Refusal]string{
	SetsCookie: "the origin sets a cookie; if viewers do not need that, pass --ignore-set-cookie with these paths",
	Private: "the origin says private or no-store; if it sends all who may have it the same bytes, " +
		"pass --ignore-cache-control with these paths",
	NoLifetime: "the origin states no lifetime, and it is not known to be media; " +
		"if it is the same for all who may have it, pass --default-ttl-path with these paths",
	Authorized: "it is no video, the request has credentials, and the origin does not say public; " +
		"have it say so, or pass --default-ttl-path with these paths",
	VariesOnAll: "the origin says Vary: *, which no setting overrides",
	Personal: "it holds one viewer's token, which no other may get; " +
		"if that is a parameter of --ignore-param, have the origin leave it out",
	Page:        "a web page came in its place; the link or the origin may want a login",
	TooLarge:    "it is larger than --max-object-size, or than half of --cache-size",
	CannotWrite: "it could not be written; check the disk of --data, and --cache-size",
	BadStatus: "the origin answered with a redirect or an error that states no lifetime; " +
		"--follow-redirects makes the edge follow the first",
	RequestNoStore: "the request says no-store",
}

// Refusals returns them all.
func Refusals() []Refusal { return slices.Sorted(maps.Keys(advice)) }

// Advice says it in plain words, and names the setting that would change it.
func (r Refusal) Advice() string { return advice[r] }
