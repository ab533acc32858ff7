package cache

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/media/token"
)

// twins notice when different URLs keep bringing the same bytes, as they do where each viewer has a token.
type twins struct {
	mu     sync.Mutex
	bodies *lru.Table[store.Version, string] // the URL that each last came from
	found  *lru.Table[string, *twinKind]     // by advice
}

type twinKind struct {
	bodies []store.Version
	seenAt time.Time
}

// leastTwins are needed, for silence or a blank picture repeats by itself.
const leastTwins = 3

func (t *twins) init() {
	const bodyBytes, kinds = 2 << 20, 16
	t.bodies, t.found = lru.New[store.Version, string](bodyBytes, nil), lru.New[string, *twinKind](kinds, nil)
}

func (c *Cache) noteBody(url string, body store.Version) {
	const overheadBytes = 128
	t := &c.twins
	before, seen := t.bodies.Get(body)
	t.bodies.Add(body, url, int64(overheadBytes+len(url)))
	if !seen || before == url {
		return
	}
	suggestion := token.Suggest(before, url)
	rules, _ := token.New(suggestion.Parameters, suggestion.Paths)
	if rules.Shared(before) != rules.Shared(url) {
		return
	}
	advice := strings.Join(suggestion.Lines(), " and ")
	t.mu.Lock()
	defer t.mu.Unlock()
	kind := t.found.GetOrAdd(advice, func() *twinKind { return &twinKind{} })
	kind.seenAt = time.Now()
	if len(kind.bodies) < leastTwins && !slices.Contains(kind.bodies, body) {
		kind.bodies = append(kind.bodies, body)
		if len(kind.bodies) == leastTwins {
			c.Logger.Warn("different URLs keep bringing the same video; "+
				"if they differ by a viewer's token, add this to the settings", "setting", advice)
		}
	}
}

// SharingAdvice returns the settings that would have let viewers share what has been fetched twice since a time.
func (c *Cache) SharingAdvice(since time.Time) []string {
	t := &c.twins
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.DeleteFunc(slices.Sorted(slices.Values(t.found.Keys())), func(advice string) bool {
		kind, _ := t.found.Get(advice)
		return len(kind.bodies) < leastTwins || kind.seenAt.Before(since)
	})
}
