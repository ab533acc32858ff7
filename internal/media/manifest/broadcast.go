package manifest

import (
	"iter"
	"math"
	"slices"
	"time"
)

// A Mark is how far a broadcast had got in one state of its manifest.
type Mark struct {
	ended    bool
	epoch    time.Time // of DASH
	edgeSec  float64   // of DASH: where its timelines end
	sequence int64     // of HLS: the number of the last segment
	last     Segment
}

// Mark returns the manifest's.
func (d *Document) Mark() Mark {
	m := Mark{ended: !d.Live, epoch: d.Epoch}
	if p := d.Playlist; p != nil {
		m.sequence = p.firstSequence + int64(p.Len()) - 1
		if p.Len() > 0 {
			m.last = p.Nth(p.Len() - 1)
		}
	}
	for r := range d.renditions() {
		if t, ok := r.Segments.(*Template); ok && t.timeline.listed {
			last := t.timeline.runs[len(t.timeline.runs)-1]
			m.edgeSec = max(m.edgeSec,
				t.timeline.segment(slot{time: last.time + last.count*last.duration}, "", "").StartSec)
		}
	}
	return m
}

func (d *Document) renditions() iter.Seq[*Rendition] {
	return func(yield func(*Rendition) bool) {
		for _, set := range d.Sets {
			for i := range set.Renditions {
				if !yield(&set.Renditions[i]) {
					return
				}
			}
		}
	}
}

// Continues reports whether the manifest is surely of the same broadcast as one that
// was seen elapsed ago. If not, the encoder may have restarted and be using its names again.
func (d *Document) Continues(before Mark, elapsed time.Duration) bool {
	now, p := d.Mark(), d.Playlist
	switch {
	case before.ended && d.Live:
		return false
	case p == nil:
		return !d.Live || (now.epoch.Equal(before.epoch) && now.edgeSec >= before.edgeSec)
	case before.last.URL == "":
		return true
	}
	i := before.sequence - p.firstSequence
	if i < 0 || i >= int64(p.Len()) {
		return false
	}
	const sameClockSec = 0.5
	same := p.Nth(int(i))
	if pathOf(same.URL) != pathOf(before.last.URL) || same.DurationSec != before.last.DurationSec ||
		(p.Clock == WallClock && math.Abs(same.StartSec-before.last.StartSec) > sameClockSec) {
		return false
	}
	// An encoder that has had the time to make all these segments anew may have done so.
	return before.ended || elapsed.Seconds() < float64(now.sequence+1)*same.DurationSec
}

// MediaURLs returns URLs of the manifest's segments, parts and init segments, at least one for each [Stem].
// Of segments that are listed one by one, it takes at most the last so many.
func (d *Document) MediaURLs(most int) (urls []string) {
	note := func(segments ...Segment) {
		for _, s := range segments[max(0, len(segments)-most):] {
			urls = append(urls, s.URL)
			if s.InitURL != "" {
				urls = append(urls, s.InitURL)
			}
		}
	}
	if p := d.Playlist; p != nil {
		note(slices.Collect(p.Each())...)
		for _, part := range p.Parts[max(0, len(p.Parts)-most):] {
			urls = append(urls, part.URL)
		}
	}
	for r := range d.renditions() {
		switch segments := r.Segments.(type) {
		case *List:
			note(slices.Collect(segments.Each())...)
		case *Template:
			if first, ok := segments.First(); ok {
				note(first)
			}
		default:
			if r.FileURL != "" {
				urls = append(urls, r.FileURL)
			}
		}
	}
	return urls
}

// GrowingFiles returns the files that a live manifest addresses by range and that are still being written.
func (d *Document) GrowingFiles() (urls []string) {
	if !d.Live {
		return nil
	}
	for r := range d.renditions() {
		if r.FileURL != "" {
			urls = append(urls, r.FileURL)
		}
	}
	p := d.Playlist
	if p == nil {
		return urls
	}
	if p.Len() > 0 && p.Nth(p.Len()-1).Ranged {
		urls = append(urls, p.Nth(p.Len()-1).URL)
	}
	for _, part := range p.Parts {
		if whole, listed := p.Find(part.URL); part.Ranged && (!listed || whole.Ranged) {
			urls = append(urls, part.URL)
		}
	}
	return slices.Compact(urls)
}
