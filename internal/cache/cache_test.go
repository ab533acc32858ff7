package cache_test

import (
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/cache/store"
)

// The reader has its last byte before the fetch has ended, which the race detector watches here.
func TestFillCountsTheBytesThatItAdded(t *testing.T) {
	const sizeBytes = 1000
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		_, _ = w.Write([]byte(strings.Repeat("x", sizeBytes)))
	}))
	defer site.Close()
	routes, _ := origin.ParseRoutes([]string{site.URL})
	s, err := store.Open(store.Config{Dir: t.TempDir(), CapacityBytes: 1e8, Ledger: cachepolicy.New(cachepolicy.Config{CapacityBytes: 1e8}), Logger: slog.Default()})
	if err != nil {
		t.Fatal(err)
	}
	origins, _ := origin.NewClient(routes, origin.Options{Timeout: time.Minute})
	c := cache.New(cache.Config{Store: s, Origins: origins, MaxObjectBytes: 1e6, Logger: slog.Default()})
	defer c.Close()
	for n := range 1000 {
		url := fmt.Sprint(site.URL, "/", n)
		r := &cache.Request{Address: url, URL: url, Header: func() httpcache.Header { return nil }, Directives: httpcache.ParseDirectives("")}
		for _, want := range []int64{sizeBytes, 0} {
			if got, err := c.Fill(t.Context(), r); got != want || err != nil {
				t.Fatalf("%s: added %d bytes (%v), want %d", url, got, err, want)
			}
		}
	}
}
