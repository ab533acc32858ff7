package scenario

import (
	"fmt"
	"math"
	"math/rand/v2"
	"sort"

	"github.com/nearhit/nearhit/internal/lab/player"
	"github.com/nearhit/nearhit/traces"
)

// Links are the traces that viewers draw from, by family. They can be shared between runs.
type Links [][]*traces.Trace

// Links selects and lifts traces as the scenario says.
func (s *Scenario) Links(all []*traces.Trace) (Links, error) {
	if s.AccessMbps > 0 {
		steady, err := traces.New([]traces.Sample{{Seconds: daySec, Mbps: s.AccessMbps / s.RateScale}})
		return Links{{steady}}, err
	}
	var links Links
	families := map[string]int{}
	for _, t := range all {
		if t.MeanMbps() < s.MinTraceMbps || (t.MeanMbps() == 0 && s.FloorMbps == 0) {
			continue
		}
		if _, ok := families[t.Family]; !ok {
			families[t.Family] = len(links)
			links = append(links, nil)
		}
		links[families[t.Family]] = append(links[families[t.Family]], t.WithFloor(s.FloorMbps))
	}
	if len(links) == 0 {
		return nil, fmt.Errorf("none of the %d traces has a mean of %g Mbit/s or more; "+
			"check their unit with `nearhit traces inspect`, or lower min_trace_mbps", len(all), s.MinTraceMbps)
	}
	return links, nil
}

// A World is one seed's catalogue and viewers. Each viewer has a random stream
// of its own, so it watches the same titles on the same links under any policy.
type World struct {
	Scenario
	Titles []Title

	links      Links
	backhaul   Link // if it is traced
	seed       uint64
	popularity []float64 // cumulative, by rank
	phases     []float64 // of each rank's turnover
}

// A Title is one video or live channel.
type Title struct {
	Segments int

	factors     []float32 // by segment
	tableOffset int
}

// Draw returns the world of a seed.
func (s *Scenario) Draw(links Links, seed uint64) *World {
	w := &World{Scenario: *s, links: links, seed: seed}
	rng := rand.New(rand.NewPCG(seed, 0))
	total := 0.0
	for rank := range s.Videos * s.generations() {
		title := Title{Segments: s.drawSegments(rng)}
		if s.replay != nil {
			title.Segments = s.replay.Segments[rank]
		} else if s.Live {
			title.Segments = int(s.longestSec()/s.SegmentSec) + s.LiveDelaySegments()
		}
		if s.sizes != nil {
			title.tableOffset = rng.IntN(len(s.sizes.SizesBytes))
		} else {
			title.factors = make([]float32, title.Segments)
			for i := range title.factors {
				title.factors[i] = float32(math.Exp(s.SizeSigma*rng.NormFloat64() - s.SizeSigma*s.SizeSigma/2))
			}
		}
		w.Titles = append(w.Titles, title)
		if rank < s.Videos {
			total += math.Pow(float64(rank+1), -s.Zipf)
			w.popularity = append(w.popularity, total)
		}
	}
	for range s.Videos {
		w.phases = append(w.phases, rng.Float64())
	}
	if s.TracedBackhaul {
		w.drawBackhaul()
	}
	return w
}

func (s *Scenario) drawSegments(rng *rand.Rand) int {
	return max(1, int(math.Round((s.MinVideoSec+rng.Float64()*(s.MaxVideoSec-s.MinVideoSec))/s.SegmentSec)))
}

// AudioRung stands for the audio track, if there is one, where a rung is wanted.
const AudioRung = 31

// SizeBytes returns the size of one rendition of a segment.
func (w *World) SizeBytes(title, segment, rung int) int64 {
	t := &w.Titles[title]
	ladderKbps := w.Ladder(title)
	if rung >= len(ladderKbps) {
		return max(1, int64(w.AudioKbps*1e3/8*w.SegmentSec))
	}
	if w.sizes != nil {
		return w.sizes.SizesBytes[(t.tableOffset+segment)%len(w.sizes.SizesBytes)][rung]
	}
	return max(1, int64(ladderKbps[rung]*1e3/8*w.SegmentSec*float64(t.factors[segment])))
}

// PublishedSec returns when a segment can first be asked for.
func (w *World) PublishedSec(segment int) float64 {
	if !w.Live {
		return 0
	}
	return float64(segment+1-w.LiveDelaySegments()) * w.SegmentSec
}

// A Viewer draws one person's sessions.
type Viewer struct {
	ArrivalSec float64

	world           *World
	index, sessions int
	// habits has a stream of its own, so that they change no other draw.
	rng, habits *rand.Rand
}

// Viewer returns the viewer with that index.
func (w *World) Viewer(index int) *Viewer {
	rng := rand.New(rand.NewPCG(w.seed, uint64(index)+1))
	return &Viewer{
		ArrivalSec: rng.Float64() * w.ArrivalSec,
		world:      w,
		index:      index,
		rng:        rng,
		habits:     rand.New(rand.NewPCG(^w.seed, uint64(index)+1)),
	}
}

// A Session is one playback of one title.
type Session struct {
	Title                    int
	FirstSegment, EndSegment int
	Link                     Link
	RoundTripSec             float64
	SendsCMCD                bool
	Player                   *player.Player

	seekFrom, seekTo int // seekFrom is 0 for none
}

// NextSession draws the session that starts at nowSec.
func (v *Viewer) NextSession(nowSec float64) Session {
	w, rng := v.world, v.rng
	title := sort.SearchFloat64s(w.popularity, rng.Float64()*w.popularity[len(w.popularity)-1])
	title += w.Videos * min(int(nowSec/daySec*w.TurnoverPerDay+w.phases[title]), w.generations()-1)
	family := w.links[rng.IntN(len(w.links))]
	trace := family[rng.IntN(len(family))]
	s := Session{
		Title: title, EndSegment: w.Titles[title].Segments,
		Link:         Link{trace: trace, offsetSec: rng.Float64()*trace.Seconds() - nowSec, scale: w.RateScale},
		RoundTripSec: w.MinRoundTripSec + rng.Float64()*(w.MaxRoundTripSec-w.MinRoundTripSec),
		SendsCMCD:    rng.Float64() < w.CMCDShare,
	}
	algorithm := w.playerOf(v.index, rng.IntN(len(w.Players)))
	if w.replay != nil {
		own := v.next()
		s.Title = own.Title
		s.FirstSegment = own.FirstSegment
		s.EndSegment = own.EndSegment
		algorithm = own.Player
	}
	v.sessions++
	const mostReportedKbps = 10_000 // by a browser
	s.Player = player.New(player.Config{
		Algorithm:      algorithm,
		LadderKbps:     w.Ladder(s.Title),
		SegmentSec:     w.SegmentSec,
		Scoring:        w.scoring(s.Title),
		StartBufferSec: w.StartBufferSec,
		MaxBufferSec:   w.MaxBufferSec,
		PeakRatio:      w.PeakRatio,
		AudioKbps:      w.AudioKbps,
		TitleSec:       float64(s.EndSegment) * w.SegmentSec,
		BrowserKbps:    min(1e3*w.RateScale*trace.MeanMbps(), mostReportedKbps),
	}, nowSec)
	if w.Live {
		s.FirstSegment = min(int(nowSec/w.SegmentSec), s.EndSegment-1)
		s.EndSegment = min(s.EndSegment, s.FirstSegment+w.drawSegments(rng))
	}
	v.addHabits(&s)
	return s
}

// A Link is a viewer's access link, on the run's clock.
type Link struct {
	trace     *traces.Trace
	offsetSec float64
	scale     float64
}

// At returns the rate at nowSec and for how much longer it holds.
func (l Link) At(nowSec float64) (mbps, holdsSec float64) {
	mbps, holdsSec = l.trace.At(nowSec + l.offsetSec)
	// Without a least step, rounding could hold a caller at a boundary for ever.
	return mbps * l.scale, max(holdsSec, 1e-6)
}

// TransferSec returns how long the link alone takes to carry mbit from nowSec on.
func (l Link) TransferSec(nowSec, mbit float64) float64 {
	return l.trace.TransferSec(nowSec+l.offsetSec, mbit/l.scale)
}
