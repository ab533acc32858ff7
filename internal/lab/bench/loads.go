package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/lab/synth"
)

const (
	connections = 32
	hotSegments = 64
	// The mix takes about 450 MB.
	mixTitles, mixSegments, mixViewers = 20, 32, 500
)

// A kind is what a load asks for. All but the mix ask for the lowest rendition of one title.
type kind int

const (
	hits    kind = iota
	virtual      // only the rendition above is cached
	misses       // each segment is asked for once
	guarded      // hits of a title that the origin gives only to a cookie
	ranges       // of one plain MP4 file, a megabyte each
	passed       // a page that may not be stored
	mix          // hits of many viewers, who change rungs, in titles of unequal popularity
)

type load struct {
	name     string
	kind     kind
	title    int
	protocol string // http, https or h2
	peers    []string
}

var (
	// titleBytes is the size of a segment in each of the first titles. The mix's follow them.
	titleBytes = []int64{1e6, 16e3, 1e6, 1e6, 16e3, 16e3}
	loads      = []load{
		{"hit-1MB", hits, 0, "http", []string{"nginx", "varnish"}},
		{"hit-16kB", hits, 1, "http", []string{"nginx", "varnish"}},
		{"https-1MB", hits, 0, "https", []string{"nginx"}},
		{"https-16kB", hits, 1, "https", []string{"nginx"}},
		{"h2-1MB", hits, 0, "h2", []string{"nginx"}},
		{"h2-16kB", hits, 1, "h2", []string{"nginx"}},
		{"guarded-16kB", guarded, 5, "http", []string{"nginx"}}, // which checks nobody
		{"mp4-ranges", ranges, 0, "http", []string{"nginx"}},
		{"passed-16kB", passed, 0, "http", []string{"nginx"}},
		{"mix", mix, len(titleBytes), "http", []string{"nginx", "varnish"}},
		{"virtual-1MB", virtual, 2, "http", nil},
		{"miss-1MB", misses, 3, "http", []string{"nginx"}},
		{"miss-16kB", misses, 4, "http", []string{"nginx"}},
	}
	titles = synth.Catalogue{
		LadderKbps: []float64{1000, 2000, 4000}, SegmentSec: 4,
		Segments: slices.Concat(slices.Repeat([]int{1e8}, len(titleBytes)),
			slices.Repeat([]int{mixSegments}, mixTitles)),
		SizeBytes: func(title, _, rung int) int64 {
			if title < len(titleBytes) {
				return titleBytes[title]
			}
			return 100e3 << rung
		},
	}
)

// cached returns the segments that a cache must hold before the load.
func (l load) cached() (labels []synth.Label) {
	switch l.kind {
	case hits, virtual, guarded:
		rung := 0
		if l.kind == virtual {
			rung = 1
		}
		for segment := range hotSegments {
			labels = append(labels, synth.Label{Title: l.title, Segment: segment, Rung: rung})
		}
	case mix:
		rungs := len(titles.LadderKbps)
		for n := range mixTitles * mixSegments * rungs {
			labels = append(labels, synth.Label{
				Title:   l.title + n/(mixSegments*rungs),
				Segment: n / rungs % mixSegments,
				Rung:    n % rungs,
			})
		}
	case misses, ranges, passed:
	}
	return labels
}

func (l load) manifests() (paths []string) {
	for title := l.title; title == l.title || (l.kind == mix && title < len(titles.Segments)); title++ {
		paths = append(paths, synth.ManifestPath(title))
	}
	return paths
}

type ask struct {
	viewer int
	synth.Label
}

const (
	filmPath, pagePath = "/lecture.mp4", "/page.html"
	rangeBytes         = 1e6
	cookie             = "session=bench"
)

// request returns the path of an ask, and a field of its header, which may be empty.
func (l load) request(a ask) (path, field string) {
	switch l.kind {
	case guarded:
		return a.Path(), "Cookie:" + cookie
	case ranges:
		return filmPath, fmt.Sprintf("Range:bytes=%d-%d", a.Segment*rangeBytes, (a.Segment+1)*rangeBytes-1)
	case passed:
		return pagePath, ""
	default:
		return a.Path(), ""
	}
}

// asks returns the requests that the load goes round. Each viewer goes through its title in order.
func (l load) asks() (asks []ask) {
	if l.kind != mix {
		for n := range connections * hotSegments {
			viewer := n % connections
			asks = append(asks, ask{
				viewer, synth.Label{Title: l.title, Segment: (n/connections + 2*viewer) % hotSegments},
			})
		}
		return asks
	}
	rng := rand.New(rand.NewPCG(1, 1))
	popularity := rand.NewZipf(rng, 1.1, 2, mixTitles-1)
	at := make([]synth.Label, mixViewers)
	for n := range mixViewers * mixSegments {
		viewer := n % mixViewers
		if n < mixViewers {
			at[viewer] = synth.Label{Title: l.title + int(popularity.Uint64()), Segment: rng.IntN(mixSegments)}
		}
		if n < mixViewers || rng.IntN(8) == 0 {
			at[viewer].Rung = rng.IntN(len(titles.LadderKbps))
		}
		at[viewer].Segment = (at[viewer].Segment + 1) % mixSegments
		asks = append(asks, ask{viewer, at[viewer]})
	}
	return asks
}

// startOrigin serves the titles with nginx. Past the hot segments, every segment is one file.
// What the virtual load asks for cannot be stored, so that it never turns into exact hits.
func startOrigin(ctx context.Context, dir string) (*server, error) {
	var err error
	written := map[string]bool{}
	write := func(path string, data func() []byte) {
		if !written[path] {
			written[path], err = true, errors.Join(err, atomicfile.Write(dir+"/www"+path, data()))
		}
	}
	for title := range titles.Segments {
		write(synth.ManifestPath(title), func() []byte { return titles.Manifest(title) })
		for rung := range titles.LadderKbps {
			write(synth.Label{Title: title, Rung: rung}.InitPath(), synth.Init)
		}
	}
	write(filmPath, func() []byte { return append(synth.Init(), make([]byte, hotSegments*rangeBytes)...) })
	write(pagePath, func() []byte { return bytes.Repeat([]byte("<p>Text."), 2000) })
	for _, l := range loads {
		labels := l.cached()
		for _, a := range l.asks() {
			labels = append(labels, a.Label)
		}
		for _, label := range labels {
			write(label.Path(), func() []byte { return titles.Segment(label) })
		}
	}
	// A file that has just been changed has no strong validator.
	longAgo := time.Now().Add(-time.Hour)
	if err = errors.Join(err, os.Chtimes(dir+"/www"+filmPath, longAgo, longAgo)); err != nil {
		return nil, err
	}
	return start(ctx, "origin", loadCore, nginx(dir,
		`server { listen LISTEN; root DIR/www; expires 1d; default_type video/mp4;
  location /title-5/ { if ($cookie_session != bench) { return 403; } }
  location = /page.html { default_type text/html; expires off; add_header Cache-Control no-store; }
  location ~ ^/title-2/[02]/\d { expires off; add_header Cache-Control no-store; }
  location ~ ^(/title-\d+/0)/\d\d\d+\.m4s$ { try_files $1/0.m4s =404; } }`))
}
