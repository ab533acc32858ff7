package forecast

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/base/task"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// A title is one ladder.
type title struct {
	ladderKbps []float64
	isListed   bool // its manifest was read
}

// A manifestReader gives the manifests that a log names to a catalog.
type manifestReader struct {
	*Traffic
	client  *origin.Client
	catalog *catalog.Catalog

	asked     map[string]bool
	read      int
	failures  int // in a row
	lastError error
	titles    map[uint64]*title             // by programme
	live      map[string]*catalog.Rendition // of live playlists, by the key of a segment
}

// readManifests asks the origin for the most loaded ones, and places the segments that they list.
// Live playlists no longer list the log's segments, so for each it returns the key and the place of one that it has
// now.
func (t *Traffic) readManifests(
	ctx context.Context, client *origin.Client, onManifest func(done, total int),
) (liveRungs map[string]place, err error) {
	const mostRead, mostFailures = 500, 20
	if err := errors.Join(client.Unreachable(ctx)...); err != nil {
		return nil, fmt.Errorf("cannot reach --origin; correct it, or leave it out for a rough forecast: %w", err)
	}
	tasks := task.NewGroup(slog.New(slog.DiscardHandler))
	defer tasks.Close()
	r := &manifestReader{
		Traffic: t, client: client, asked: map[string]bool{}, titles: map[uint64]*title{},
		live: map[string]*catalog.Rendition{},
	}
	r.catalog = catalog.New(catalog.Config{Key: r.keyOfURL, Name: r.keyOfURL, Tasks: tasks})

	manifests := slices.DeleteFunc(slices.Clone(t.objects), func(o *object) bool { return !o.isManifest })
	slices.SortStableFunc(manifests, func(a, b *object) int { return cmp.Compare(b.requests, a.requests) })
	for i := 0; i < len(manifests) && len(r.titles) < mostRead && r.failures < mostFailures && ctx.Err() == nil; i++ {
		onManifest(i, len(manifests))
		r.readTitle(ctx, manifests[i])
	}
	if r.read == 0 && r.lastError != nil {
		return nil, fmt.Errorf(
			"--origin gave none of the log's manifests (%w); check its URL, add an --origin-header, "+
				"or leave it out for a rough forecast", r.lastError)
	}
	for _, o := range t.objects {
		r.place(o)
	}
	liveRungs = map[string]place{}
	for key, rendition := range r.live {
		first, _ := r.catalog.First(rendition)
		liveRungs[key] = r.placeOf(&first)
	}
	return liveRungs, ctx.Err()
}

func (r *manifestReader) keyOfURL(url string) string {
	site, path, query := manifest.SplitURL(r.client.Own(url))
	return site + r.keyOf(path+query)
}

func (r *manifestReader) readTitle(ctx context.Context, o *object) {
	address, err := r.client.Address("", manifest.WithoutParameters(o.sample, func(name string) bool {
		return name == "CMCD" || strings.HasPrefix(name, "_HLS_")
	}))
	if err != nil || r.asked[r.keyOfURL(address)] {
		return
	}
	own := r.learn(ctx, address)
	if own == nil { // it may be a playlist whose multivariant playlist comes later
		delete(r.asked, r.keyOfURL(address))
		return
	}
	r.titles[own.Programme()] = cmp.Or(r.titles[own.Programme()], &title{isListed: true})
	for _, set := range own.Sets {
		for _, rendition := range set.Renditions {
			if rendition.PlaylistURL == "" || (!rendition.Video && !rendition.IsCompanion()) {
				continue
			}
			r.learn(ctx, rendition.PlaylistURL)
			if first, isListed := r.catalog.First(rendition); isListed && first.Live {
				_, path, query := manifest.SplitURL(first.Segment.URL)
				r.live[path+query] = rendition
			}
		}
	}
}

// learn returns nil for a media playlist, and for a manifest that cannot be had or read.
func (r *manifestReader) learn(ctx context.Context, address string) *catalog.Title {
	r.asked[r.keyOfURL(address)] = true
	body, err := r.fetch(ctx, address)
	if err != nil {
		r.failures++
		r.lastError = fmt.Errorf("%s: %w", secret.BlankURL(address), err)
		return nil
	}
	r.failures = 0
	r.read++
	// The sizes in the log stand in for a manifest that cannot be read.
	id, _ := r.catalog.Learn(catalog.Manifest{URL: address, Fingerprint: 1, Body: func() []byte { return body }})
	return r.catalog.Title(id)
}

func (r *manifestReader) fetch(ctx context.Context, address string) ([]byte, error) {
	response, err := r.client.Do(ctx, http.MethodGet, address, httpcache.Header{
		{Name: "User-Agent", Value: "nearhit-forecast"},
	})
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, errors.New(response.Status)
	}
	return io.ReadAll(io.LimitReader(response.Body, manifest.MaxBytes))
}

func (r *manifestReader) place(o *object) {
	address, err := r.client.Address("", o.key)
	if err != nil || o.isManifest {
		return
	}
	m, isListed := r.catalog.Find(r.keyOfURL(address), time.Now(), func() []uint64 { return nil })
	// The times in a live playlist count from its present window, so its segments all go by their numbers.
	if isListed && (!m.Live || m.PlaylistURL == "") {
		o.place = r.placeOf(&m)
	}
}

func (r *manifestReader) placeOf(m *catalog.Match) place {
	switch {
	case !m.Video || m.Ladder() == nil:
		return place{whyLeftOut: asAudio}
	case m.Segment.Ranged:
		return place{whyLeftOut: asFiles}
	}
	own := r.titles[m.Set.Title.Programme()]
	if own == nil {
		return place{}
	}
	for _, rendition := range m.Ladder() {
		own.addRung(cmp.Or(rendition.AverageKbps, rendition.Kbps))
	}
	return place{
		title:      own,
		kbps:       cmp.Or(m.AverageKbps, m.Kbps),
		atSec:      m.PositionSec(),
		segmentSec: m.Segment.DurationSec,
	}
}

// addRung passes over a bitrate that is within a tenth of one in the ladder.
func (t *title) addRung(kbps float64) {
	const mostRungs, leastStep = 16, 1.1
	isNear := func(other float64) bool { return max(other/kbps, kbps/other) < leastStep }
	if kbps >= 1 && len(t.ladderKbps) < mostRungs && !slices.ContainsFunc(t.ladderKbps, isNear) {
		t.ladderKbps = append(t.ladderKbps, kbps)
		slices.Sort(t.ladderKbps)
	}
}
