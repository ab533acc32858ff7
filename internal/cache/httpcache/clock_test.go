package httpcache

import (
	"testing"
	"time"
)

func TestResponseIsStaleOnceTheClockHasGoneBackPastItsBirth(t *testing.T) {
	now, anyAge := time.Now(), ParseDirectives("")
	r := Response{BornUnixMS: now.Add(time.Hour).UnixMilli(), Lifetime: time.Second}
	if r.Satisfies(&anyAge, now) || r.Staleness(now) != 0 {
		t.Errorf("its staleness is %s", r.Staleness(now))
	}
	r.BornUnixMS = now.UnixMilli()
	if !r.Satisfies(&anyAge, now.Add(-time.Minute)) {
		t.Error("it is stale for a request that began before it was fetched")
	}
}
