// Package check reads a title from its origin and finds out, as the edge would, which renditions can stand in for which.
package check

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/media/splice"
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
}

type checker struct {
	client  *origin.Client
	catalog *catalog.Catalog
	get     func(url string) (body []byte, finalURL string, err error)
}

// Title checks the manifest at url. It connects to that URL's host and to otherOrigins only.
// onRendition is called as the work goes on.
func Title(ctx context.Context, url string, otherOrigins []string, onRendition func(done, total int)) ([]Set, error) {
	site, _, _ := manifest.SplitURL(url)
	specs := []string{site}
	for i, other := range otherOrigins {
		specs = append(specs, fmt.Sprintf("host%d=%s", i, other))
	}
	routes, err := origin.ParseRoutes(specs)
	if err != nil {
		return nil, fmt.Errorf("give the whole URL of an MPD or a multivariant playlist: %w", err)
	}
	c := &checker{client: origin.NewClient(routes, timeout, nil), catalog: catalog.New(routes.Own, routes.Name, slog.Default())}
	defer c.client.Close()
	c.get = func(url string) ([]byte, string, error) { return c.follow(ctx, url) }
	body, url, err := c.get(url)
	if err != nil {
		return nil, err
	}
	id, err := c.learn(url, body)
	if err != nil {
		return nil, fmt.Errorf("the edge would serve this manifest but not index it: %w", err)
	}
	if id == 0 {
		return nil, errors.New("this is a media playlist, which has one rendition; check the multivariant playlist that names it")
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
	return sets, ctx.Err()
}

func (c *checker) learn(url string, body []byte) (uint64, error) {
	return c.catalog.Learn(url, 1, func() []byte { return body })
}

func (c *checker) follow(ctx context.Context, url string) ([]byte, string, error) {
	for range maxRedirects {
		response, err := c.client.Do(ctx, http.MethodGet, url, httpcache.Header{{Name: "User-Agent", Value: "nearhit-check"}}, nil)
		if errors.Is(err, origin.ErrNoRoute) {
			site, _, _ := manifest.SplitURL(url)
			return nil, "", fmt.Errorf("it lies at %.80q; add that with --origin", site)
		} else if err != nil {
			return nil, "", err
		}
		body, err := readBody(response)
		location := response.Header.Get("Location")
		if response.StatusCode == http.StatusOK {
			return body, url, err
		} else if location == "" {
			return nil, "", fmt.Errorf("the origin answered %s", response.Status)
		}
		url = manifest.Resolve(url, location)
	}
	return nil, "", errors.New("the origin redirects in a circle")
}

func readBody(response *http.Response) (body []byte, err error) {
	defer response.Body.Close()
	r := io.Reader(response.Body)
	if strings.EqualFold(response.Header.Get("Content-Encoding"), "gzip") {
		if r, err = gzip.NewReader(r); err != nil {
			return nil, err
		}
	}
	return io.ReadAll(io.LimitReader(r, maxSegmentBytes))
}

// A sample is one rendition's segment, with what its bytes say.
type sample struct {
	match     catalog.Match
	ladder    *catalog.Ladder
	startSec  float64
	transport *splice.Transport
	reason    string
}

func (c *checker) judge(set *catalog.Set, step func()) Set {
	samples := make([]sample, len(set.Renditions))
	for i, r := range set.Renditions {
		if samples[i].reason = r.Never; r.Never == "" && r.PlaylistURL != "" {
			body, _, err := c.get(r.PlaylistURL)
			if err == nil {
				_, err = c.learn(r.PlaylistURL, body)
			}
			if err != nil {
				samples[i].reason = "its playlist could not be read: " + err.Error()
			}
		}
	}
	for i, r := range set.Renditions {
		if samples[i].reason == "" {
			samples[i] = c.sample(r)
		}
		step()
	}
	verdict := Set{Name: set.Name}
	for i, r := range set.Renditions {
		own, described := &samples[i], Rendition{ID: r.ID, Kbps: r.Kbps, Height: r.Height, SubstitutesKbps: []float64{}}
		obstacle := "no other rendition"
		for j := range samples {
			if j == i || own.reason != "" {
				continue
			}
			_, reason := c.catalog.Substitute(&own.match, own.ladder, j)
			if reason = cmp.Or(reason, samples[j].reason, own.match.Misfit(samples[j].startSec, samples[j].transport)); reason != "" {
				obstacle = reason
			} else {
				described.SubstitutesKbps = append(described.SubstitutesKbps, set.Renditions[j].Kbps)
			}
		}
		if len(described.SubstitutesKbps) == 0 {
			described.Reason = cmp.Or(own.reason, obstacle)
		}
		verdict.Renditions = append(verdict.Renditions, described)
	}
	verdict.Switchable = slices.ContainsFunc(verdict.Renditions, func(r Rendition) bool { return r.Reason == "" })
	return verdict
}

// sample reads a rendition's second segment, for the first starts with a key frame even where no other does.
func (c *checker) sample(r *catalog.Rendition) (s sample) {
	var ok bool
	if s.match, ok = c.catalog.First(r); !ok {
		return sample{reason: "it lists no segments"}
	}
	if second, ok := c.catalog.Next(&s.match); ok {
		s.match = second
	}
	s.ladder = c.catalog.Ladder(&s.match, 2*timeout, func() catalog.Fetch {
		return func(url string) ([]byte, error) {
			body, _, err := c.get(url)
			return body, err
		}
	})
	if s.reason = s.ladder.Reason; s.reason != "" {
		return s
	}
	body, _, err := c.get(s.match.URL())
	switch {
	case err != nil && s.match.Live && s.ladder.Init != nil:
		return s // the earliest live segments have gone; the init segments must do
	case err != nil:
		s.reason = "a segment could not be fetched: " + err.Error()
		return s
	}
	shape, err := splice.Inspect(bytes.NewReader(body), s.ladder.Init, true)
	if err != nil {
		s.reason = err.Error()
		return s
	}
	s.startSec, s.transport = shape.StartSec, shape.Transport
	s.match.Saw(s.startSec, s.transport)
	return s
}
