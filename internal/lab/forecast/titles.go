package forecast

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"math"
	"net/http"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/base/task"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// This file finds which streams are the rungs of which title.

// A title is one ladder.
type title struct {
	ladderKbps []float64
	segmentSec float64
	listed     bool // its manifest was read
	requests   float64
}

// readManifests asks the origin for the most loaded ones, and places the streams that they list.
func (t *Traffic) readManifests(ctx context.Context, client *origin.Client, onManifest func(done, total int)) (titles []title) {
	const mostRead, mostFailures = 500, 20
	tasks := task.NewGroup(slog.New(slog.DiscardHandler))
	defer tasks.Close()
	bare := func(url string) string { name, _, _ := strings.Cut(client.Own(url), "?"); return name }
	known, failures := catalog.New(catalog.Config{Key: bare, Name: bare, Tasks: tasks}), 0
	learn := func(address string) *catalog.Title {
		body, err := fetch(ctx, client, address)
		if err != nil {
			failures++
			return nil
		}
		failures = 0
		id, _ := known.Learn(catalog.Manifest{URL: address, Fingerprint: 1, Body: func() []byte { return body }}) // its sizes stand in for it
		return known.Title(id)
	}
	names := slices.SortedFunc(maps.Keys(t.manifests), func(a, b string) int { return cmp.Or(cmp.Compare(t.manifests[b], t.manifests[a]), cmp.Compare(a, b)) })
	names, read := names[:min(len(names), mostRead)], map[string]bool{}
	for i := 0; i < len(names) && failures < mostFailures && ctx.Err() == nil; i++ {
		onManifest(i, len(names))
		address, err := client.Address("", strings.TrimSuffix(names[i]+"?"+t.queries[names[i]], "?"))
		if err != nil || read[bare(address)] {
			continue
		}
		for _, set := range cmp.Or(learn(address), &catalog.Title{}).Sets {
			for _, r := range set.Renditions {
				if r.PlaylistURL != "" && (r.Video || r.IsCompanion()) {
					learn(r.PlaylistURL)
					read[bare(r.PlaylistURL)] = true
				}
			}
		}
	}
	numbers := map[uint64]int{}
	for _, s := range t.streams {
		address, _ := client.Address("", s.sample)
		m, ok := known.Find(bare(address), time.Now(), func() []uint64 { return nil })
		if !ok {
			continue
		} else if s.segmentSec = m.Segment.DurationSec; m.Ladder() == nil {
			continue
		}
		if _, ok := numbers[m.Set.Title.Programme()]; !ok {
			own := title{segmentSec: m.Segment.DurationSec, listed: true}
			for _, r := range m.Ladder() {
				own.ladderKbps = append(own.ladderKbps, cmp.Or(r.AverageKbps, r.Kbps))
			}
			numbers[m.Set.Title.Programme()], titles = len(titles), append(titles, own)
		}
		s.title, s.kbps = numbers[m.Set.Title.Programme()], cmp.Or(m.AverageKbps, m.Kbps)
	}
	return titles
}

func fetch(ctx context.Context, client *origin.Client, address string) ([]byte, error) {
	response, err := client.Do(ctx, http.MethodGet, address, httpcache.Header{{Name: "User-Agent", Value: "nearhit-forecast"}})
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, errors.New(response.Status)
	}
	return io.ReadAll(io.LimitReader(response.Body, manifest.MaxBytes))
}

// guessTitles places the other streams by their sizes. Those below one manifest's folder, or else beside each other, are one title.
// The requests must be sorted.
func (t *Traffic) guessTitles(titles []title) []title {
	const audioKbps = 170
	segmentSec, folders, numbers := t.guessSegmentSec(), map[string]bool{}, map[string]int{}
	for name := range t.manifests {
		folders[path.Dir(name)] = true
	}
	for _, s := range t.streams {
		kbps := s.sumBytes / s.count / 125 / segmentSec
		name, _, _ := strings.Cut(s.sample, "?")
		if lower := strings.ToLower(name); s.segmentSec > 0 || kbps < audioKbps || strings.Contains(lower, "audio") || strings.HasSuffix(lower, ".aac") || strings.HasSuffix(lower, ".m4a") {
			continue
		}
		folder := path.Dir(name)
		if parent := path.Dir(folder); folders[parent] && parent != "/" || !folders[folder] {
			folder = parent
		}
		if _, ok := numbers[folder]; !ok {
			numbers[folder], titles = len(titles), append(titles, title{segmentSec: segmentSec})
		}
		s.title, s.kbps, s.segmentSec = numbers[folder], math.Round(kbps), segmentSec
		own := &titles[s.title]
		if !slices.ContainsFunc(own.ladderKbps, func(other float64) bool { return math.Abs(math.Log(other/kbps)) < 0.1 }) {
			own.ladderKbps = append(own.ladderKbps, s.kbps)
		}
	}
	return titles
}

// guessSegmentSec takes the usual time in which a viewer gets through ten segments of one stream, for a full buffer is refilled at the pace of playback.
func (t *Traffic) guessSegmentSec() float64 {
	const span, most, usualSec = 10, 100_000, 4
	var gapsSec []float64
	times := map[int32][]float64{}
	for i := 0; i < len(t.requests) && len(gapsSec) < most; i++ {
		r := t.requests[i]
		if i > 0 && r.client != t.requests[i-1].client {
			clear(times)
		}
		if times[r.stream] = append(times[r.stream], r.unixSec); len(times[r.stream]) > span {
			gapsSec = append(gapsSec, (r.unixSec-times[r.stream][len(times[r.stream])-1-span])/span)
		}
	}
	if slices.Sort(gapsSec); len(gapsSec) == 0 {
		return usualSec
	}
	return min(max(math.Round(gapsSec[len(gapsSec)/2]), 1), 12)
}

// usualTitle returns the one whose ladder most video is watched in.
func (t *Traffic) usualTitle(titles []title) title {
	const fewRungs, mostRungs, leastStep = 3, 16, 1.3
	for _, s := range t.streams {
		if s.kbps > 0 {
			titles[s.title].requests += s.count
		}
	}
	byLadder := map[string]float64{}
	key := func(own *title) string { return fmt.Sprint(own.ladderKbps) }
	for i := range titles {
		titles[i].ladderKbps = slices.Compact(slices.Sorted(slices.Values(titles[i].ladderKbps)))
		byLadder[key(&titles[i])] += titles[i].requests
	}
	usual := slices.MaxFunc(titles, func(a, b title) int { return cmp.Compare(byLadder[key(&a)], byLadder[key(&b)]) })
	if !usual.listed && len(usual.ladderKbps) < fewRungs { // too little of it was watched, so the others stand in
		var all []float64
		for i := range titles {
			all = append(all, titles[i].ladderKbps...)
		}
		slices.Sort(all)
		usual.ladderKbps = all[:1:1]
		for _, kbps := range all {
			if kbps > leastStep*slices.Max(usual.ladderKbps) {
				usual.ladderKbps = append(usual.ladderKbps, kbps)
			}
		}
	}
	usual.ladderKbps = usual.ladderKbps[:min(len(usual.ladderKbps), mostRungs)]
	return usual
}
