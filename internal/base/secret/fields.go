package secret

import (
	"slices"
	"strings"
)

// This file sorts the fields of a request's header. Their names must be in canonical form.

var (
	credentialWords = []string{
		"cookie", "auth", "token", "key", "secret", "signature", "jwt", "credential", "entitlement",
	}

	// Browsers, players, proxies and tracers send these for everyone. Anyone can send any Origin or Referer, so they
	// are no credentials even where an origin checks them.
	harmlessFields = slices.Sorted(slices.Values([]string{
		"Baggage", "Cache-Control", "Cdn-Loop", "Connection", "Content-Type", "Device-Memory", "Dnt", "Downlink", "Dpr",
		"Early-Data", "Ect", "Forwarded", "Getcontentfeatures.dlna.org", "Icy-Metadata", "Max-Forwards", "Origin",
		"Pragma", "Priority", "Purpose", "Range", "Referer", "Rtt", "Save-Data", "Sentry-Trace", "Te", "Traceparent",
		"Tracestate", "Transfermode.dlna.org", "Upgrade-Insecure-Requests", "User-Agent", "Via", "Viewport-Width",
		"X-Amzn-Trace-Id", "X-Correlation-Id", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Port",
		"X-Forwarded-Prefix", "X-Forwarded-Proto", "X-Playback-Session-Id", "X-Real-Ip", "X-Request-Id",
		"X-Requested-With",
	}))
	harmlessPrefixes = []string{"Accept", "Cmcd-", "If-", "Sec-Ch-", "Sec-Fetch-", "Sec-Gpc", "Sec-Purpose"}
)

// MayBeCredential reports whether a field is not known to be harmless, so that an origin may tell viewers by it.
func MayBeCredential(name string) bool {
	hasPrefix := func(prefix string) bool { return strings.HasPrefix(name, prefix) }
	_, isHarmless := slices.BinarySearch(harmlessFields, name)
	return !isHarmless && !slices.ContainsFunc(harmlessPrefixes, hasPrefix)
}

// IsCredential reports whether a field's name plainly says that it holds credentials.
func IsCredential(name string) bool {
	lower := strings.ToLower(name)
	return slices.ContainsFunc(credentialWords, func(word string) bool { return strings.Contains(lower, word) })
}

// IsSignedCookie reports whether a Cookie field holds a CDN's token, as Akamai's, CloudFront's and Google's do.
func IsSignedCookie(value string) bool {
	lower := strings.ToLower(value)
	return strings.Contains(lower, "hmac=") || strings.Contains(lower, "signature=")
}
