package ahead

import (
	"testing"

	"github.com/nearhit/nearhit/internal/media/catalog"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

func TestLikelyRenditionIsTheClosestByRatio(t *testing.T) {
	set := &catalog.Set{}
	for _, kbps := range []float64{100, 1000} {
		set.Renditions = append(set.Renditions, &catalog.Rendition{
			Rendition: manifest.Rendition{Video: true, Kbps: kbps},
		})
	}
	if got := likely(set, 400); len(got) != 1 || got[0].Kbps != 1000 {
		t.Errorf("got %+v", got)
	}
}

func TestSubmitDropsWhatDoesNotFit(t *testing.T) {
	p := NewPrefetcher(Parts{}, nil, nil, false)
	p.Submit(nil)
	for range 2 * maxRequests {
		p.Submit(&PrefetchRequest{})
	}
	if len(p.expected) != maxRequests {
		t.Errorf("%d wishes are waiting", len(p.expected))
	}
}
