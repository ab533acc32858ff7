// Package check reads a title from its origin and finds out, as the edge would, which renditions can stand in for
// which.
package check

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/cookiejar"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/base/task"
	"github.com/nearhit/nearhit/internal/cache"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

const (
	timeout         = 15 * time.Second
	maxSegmentBytes = 128 << 20
	maxRedirects    = 5
)

// A Set is the verdict on the renditions that a player switches between.
type Set struct {
	Name       string      `json:"name"`
	Switchable bool        `json:"switchable"` // some of its renditions can take virtual hits
	Renditions []Rendition `json:"renditions"`
}

// A Rendition says which others can be served in its place, or why none can.
type Rendition struct {
	ID              string    `json:"id"`
	Kbps            float64   `json:"kbps"`
	Height          int       `json:"height,omitempty"`
	SubstitutesKbps []float64 `json:"substitutes_kbps"`
	Reason          string    `json:"reason,omitempty"`
	// Treatment is what the edge can do for a tried player: Substituted, Steered or Cached. Reason says why it cannot
	// do more.
	Treatment string `json:"treatment"`
	// NotCached says why the edge would not store its segments, and which setting changes that.
	NotCached string `json:"not_cached,omitempty"`
}

// The treatments.
const (
	Substituted = "substituted"
	Steered     = "steered"
	Cached      = "only cached"
)

// Options are the settings of the edge that the title is checked for.
type Options struct {
	OtherOrigins []string
	Reach        origin.Options
	Policy       cache.Policy
	TrustAES128  bool
	// Second is another viewer's URL of the title, or empty.
	Second string
}

type checker struct {
	policy   cache.Policy
	unshared string // why two viewers would not share its segments, or empty
	local    bool   // the manifest is a file
	client   *origin.Client
	cookies  http.CookieJar
	catalog  *catalog.Catalog
	get      func(url string) (download, error)
}

type download struct {
	url    string // after redirects
	header httpcache.Header
	body   []byte
}

// with runs work with a checker for the manifest at a URL or in a file. It connects to that URL's host and to the other
// origins only.
func with(ctx context.Context, target string, options Options, work func(c *checker, url string) error) error {
	url, local, err := localURL(target)
	if err != nil {
		return err
	}
	site, _, _ := manifest.SplitURL(url)
	specs := []string{site}
	for i, other := range options.OtherOrigins {
		if match, urls, routed := strings.Cut(other, "="); routed && !strings.Contains(match, "://") {
			other = urls // as serve takes it
		}
		specs = append(specs, fmt.Sprintf("host%d=%s", i, other))
	}
	routes, err := origin.ParseRoutes(specs)
	if err != nil {
		return fmt.Errorf("give the whole URL of an MPD or a multivariant playlist: %w", err)
	}
	tasks := task.NewGroup(slog.Default())
	defer tasks.Close()
	c := &checker{
		policy: options.Policy,
		local:  local,
		catalog: catalog.New(catalog.Config{
			Key:         routes.Own,
			Name:        routes.Name,
			Tasks:       tasks,
			TrustAES128: options.TrustAES128,
		}),
	}
	c.cookies, _ = cookiejar.New(nil) // it cannot fail
	options.Reach.Timeout = timeout
	if c.client, err = origin.NewClient(routes, options.Reach); err != nil {
		return err
	}
	defer c.client.Close()
	c.get = func(url string) (download, error) { return c.fetch(ctx, url) }
	return cmp.Or(work(c, url), ctx.Err())
}

// Share finds out how two viewers can share a title, whatever the settings are now.
func Share(ctx context.Context, target string, options Options) (s Sharing, err error) {
	err = with(ctx, target, options, func(c *checker, url string) error {
		if c.local {
			return errors.New("--print-config needs the title's URL at its origin, not a file")
		}
		s, err = c.compare(url, cmp.Or(options.Second, url), func(url string) string { return url })
		return err
	})
	return s, err
}

// Title checks a title. onRendition is called as the work goes on.
func Title(
	ctx context.Context, target string, options Options, onRendition func(done, total int),
) (sets []Set, err error) {
	err = with(ctx, target, options, func(c *checker, url string) error {
		shared := func(url string) string {
			return manifest.WithoutParameters(c.policy.Tokens.Shared(url), func(name string) bool {
				return slices.Contains(c.policy.IgnoredParameters, name)
			})
		}
		// other faults show below
		if s, err := c.compare(url, cmp.Or(options.Second, url), shared); err == nil && !s.Tokens.IsZero() && !c.local {
			c.unshared = "each viewer has URLs of its own; add " + strings.Join(s.Tokens.Lines(), " and ") +
				" to the settings, or run `nearhit check --print-config`"
		}
		sets, err = c.title(url, onRendition)
		return err
	})
	return sets, err
}

func (c *checker) title(url string, onRendition func(done, total int)) ([]Set, error) {
	got, err := c.get(url)
	if err != nil {
		return nil, err
	}
	id, err := c.learn(got.url, got.body)
	if err != nil {
		return nil, fmt.Errorf("the edge would serve this manifest but not index it: %w", err)
	}
	if id == 0 {
		return nil, errors.New(
			"this is a media playlist, which has one rendition; check the multivariant playlist that names it")
	}
	title, total := c.catalog.Title(id), 0
	for _, set := range title.Sets {
		total += len(set.Renditions)
	}
	sets, done := []Set{}, 0
	for _, set := range title.Sets {
		sets = append(sets, c.judge(set, func() {
			done++
			onRendition(done, total)
		}))
	}
	return sets, nil
}

func (c *checker) learn(url string, body []byte) (uint64, error) {
	if manifest.HasSpans(body) && c.catalog.MaySplit(url, body) {
		read := func(file string, span manifest.Span) ([]byte, error) {
			got, err := c.get(manifest.SpanURL(file, span))
			return got.body, err
		}
		split := (manifest.Splitter{URL: url, Reaches: func(string) bool { return true }, Read: read}).Split(body)
		if split != nil {
			body = split
		}
	}
	return c.catalog.Learn(catalog.Manifest{URL: url, Fingerprint: 1, Body: func() []byte { return body }})
}
