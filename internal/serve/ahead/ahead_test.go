package ahead

import (
	"slices"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

func TestViewerIsSightedAtItsThirdSegmentAndThenOnceAMinute(t *testing.T) {
	v, start := &viewer.Viewer{}, time.Now()
	var sightedSec []int
	for sec := 0; sec < 150; sec += 10 {
		v.Requests++
		if SightingIsDue(v, start.Add(time.Duration(sec)*time.Second)) {
			sightedSec = append(sightedSec, sec)
		}
	}
	if !slices.Equal(sightedSec, []int{20, 80, 140}) {
		t.Errorf("got %v", sightedSec)
	}
}

func TestLikelyRenditionIsTheClosestByRatio(t *testing.T) {
	set := &catalog.Set{}
	for _, kbps := range []float64{100, 1000} {
		set.Renditions = append(set.Renditions, &catalog.Rendition{Rendition: manifest.Rendition{Video: true, Kbps: kbps}})
	}
	if got := likely(set, 400); len(got) != 1 || got[0].Kbps != 1000 {
		t.Errorf("got %+v", got)
	}
}

func TestSubmitDropsWhatDoesNotFit(t *testing.T) {
	p := NewPrefetcher(nil, nil, nil, false)
	p.Submit(nil)
	for range 2 * maxWishes {
		p.Submit(&Wish{})
	}
	if len(p.wishes) != maxWishes {
		t.Errorf("%d wishes are waiting", len(p.wishes))
	}
}
