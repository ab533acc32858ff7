package forecast

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"gonum.org/v1/gonum/stat"

	"github.com/nearhit/nearhit/internal/media/manifest"
)

// This file places the segments that no manifest lists. Names alone say little, so it goes by what viewers did:
// a segment's number is the one that keeps changing as they watch, and its title is the manifest that they loaded
// first.

// A name is a key, cut into its numbers and the text around them.
type name struct {
	skeleton string // the text, with # for each number
	numbers  []string
}

var number = regexp.MustCompile(`\d{1,18}`)

func nameOf(key string) name {
	file, query, _ := strings.Cut(key, "?")
	extension := path.Ext(file) // which may have a digit
	text := strings.TrimSuffix(file, extension) + "?" + query
	return name{number.ReplaceAllLiteralString(text, "#") + extension, number.FindAllString(text, -1)}
}

// stream returns the name of all the segments that differ from this one only in the number at an index.
func (n name) stream(index int) string {
	return fmt.Sprint(n.skeleton, n.numbers[:index], n.numbers[index+1:])
}

// A stream is the segments of one rendition.
type stream struct {
	objects []*object
	numbers []int64
	listed  *place          // if a live playlist has it
	votes   map[*object]int // for the manifest of its title
	sibling *stream         // that a viewer has switched to it from
	title   *title
}

type guesser struct {
	*Traffic
	names    map[*object]name
	counters map[string]int // by skeleton, the index of the segment's number
	streams  map[string]*stream
	streamOf map[*object]*stream
}

// guessPlaces needs the requests sorted.
func (t *Traffic) guessPlaces(liveRungs map[string]place) {
	g := &guesser{Traffic: t, names: map[*object]name{}, streams: map[string]*stream{}, streamOf: map[*object]*stream{}}
	for _, o := range t.objects {
		switch {
		case o.isManifest || o.title != nil || o.whyLeftOut != "":
		case isNamedLikeAudio(o.key):
			o.whyLeftOut = asAudio
		default:
			o.whyLeftOut = asFiles // unless it proves to be a segment
			g.names[o] = nameOf(o.key)
		}
	}
	g.findCounters()
	g.findStreams(liveRungs)
	g.findManifests()
	g.place(g.guessSegmentSec())
}

func isNamedLikeAudio(key string) bool {
	file, _, _ := strings.Cut(strings.ToLower(key), "?")
	isInit := strings.Contains(path.Base(file), "init")
	isAudio := slices.Contains([]string{".aac", ".m4a", ".mp3", ".ac3", ".ec3", ".cmfa"}, path.Ext(file))
	return isInit || isAudio || strings.Contains(file, "audio") || manifest.NamedLikeSubtitles(file)
}

// byClient yields each client's requests, in order.
func (t *Traffic) byClient(yield func([]request) bool) {
	for rest := t.requests; len(rest) > 0; {
		count := 1
		for count < len(rest) && rest[count].client == rest[0].client {
			count++
		}
		if !yield(rest[:count]) {
			return
		}
		rest = rest[count:]
	}
}

// followsSec is the longest pause between two segments of a viewing.
const followsSec = 60

// findCounters counts, for each number in a name, how often it rises from one request of a client to the next.
// Files that are numbered, such as lectures, are too large or asked for too seldom to count.
func (g *guesser) findCounters() {
	const largestBytes, leastRises = 50e6, 3
	rises := map[string][]int{}
	for requests := range g.byClient {
		last := map[string]request{}
		for _, r := range requests {
			own, isNamed := g.names[g.objects[r.object]]
			if !isNamed || g.objects[r.object].sizeBytes > largestBytes {
				continue
			}
			before, hasBefore := last[own.skeleton]
			last[own.skeleton] = r
			if !hasBefore || r.unixSec-before.unixSec > followsSec {
				continue
			}
			if rises[own.skeleton] == nil {
				rises[own.skeleton] = make([]int, len(own.numbers))
			}
			for i, earlier := range g.names[g.objects[before.object]].numbers {
				if cmp.Or(cmp.Compare(len(own.numbers[i]), len(earlier)), cmp.Compare(own.numbers[i], earlier)) > 0 {
					rises[own.skeleton][i]++
				}
			}
		}
	}
	g.counters = map[string]int{}
	for skeleton, counts := range rises {
		if len(counts) > 0 && slices.Max(counts) >= leastRises {
			g.counters[skeleton] = slices.Index(counts, slices.Max(counts))
		}
	}
}

func (g *guesser) findStreams(liveRungs map[string]place) {
	for _, o := range g.objects {
		own := g.names[o]
		index, isCounted := g.counters[own.skeleton]
		if !isCounted {
			continue
		}
		s := g.streams[own.stream(index)]
		if s == nil {
			s = &stream{votes: map[*object]int{}}
			g.streams[own.stream(index)] = s
		}
		count, _ := strconv.ParseInt(own.numbers[index], 10, 64) // it has at most 18 digits
		s.objects = append(s.objects, o)
		s.numbers = append(s.numbers, count)
		g.streamOf[o] = s
	}
	for key, listed := range liveRungs {
		own := nameOf(key)
		if index, isCounted := g.counters[own.skeleton]; isCounted && g.streams[own.stream(index)] != nil {
			g.streams[own.stream(index)].listed = &listed
		}
	}
}

// openingManifests returns those that viewings begin with, and not the playlists that these lead to.
func (g *guesser) openingManifests() map[*object]bool {
	const quietSec, leastShare = 15, 0.3
	opened, loaded := map[*object]float64{}, map[*object]float64{}
	for requests := range g.byClient {
		isLoaded := map[int32]bool{}
		for i, r := range requests {
			o := g.objects[r.object]
			if !o.isManifest || isLoaded[r.object] {
				continue
			}
			isLoaded[r.object] = true
			loaded[o]++
			if i == 0 || r.unixSec-requests[i-1].unixSec > quietSec || strings.Contains(o.key, ".mpd") {
				opened[o]++
			}
		}
	}
	isOpening := map[*object]bool{}
	for o, loads := range loaded {
		isOpening[o] = opened[o] >= leastShare*loads
	}
	return isOpening
}

// findManifests lets each request vote for the title of its stream. Many may watch behind one address, so it takes,
// of the manifests that the client has lately opened, the one whose name is most like the segment's.
func (g *guesser) findManifests() {
	const remembered = 16
	isOpening := g.openingManifests()
	for requests := range g.byClient {
		var opened []*object // the latest first
		var last *object
		for _, r := range requests {
			o := g.objects[r.object]
			if isOpening[o] {
				opened = slices.DeleteFunc(opened, func(other *object) bool { return other == o })
				opened = slices.Insert(opened[:min(len(opened), remembered)], 0, o)
			}
			s := g.streamOf[o]
			if s == nil {
				continue
			}
			if len(opened) > 0 {
				s.votes[slices.MaxFunc(opened, func(a, b *object) int {
					return cmp.Compare(commonLength(a.key, o.key), commonLength(b.key, o.key))
				})]++
			}
			if before := g.streamOf[last]; before != nil && before != s && g.follows(o, last) {
				s.sibling = cmp.Or(s.sibling, before)
			}
			last = o
		}
	}
}

// follows reports whether a segment is the next after another, in whatever rendition.
func (g *guesser) follows(o, before *object) bool {
	own, other := g.names[o], g.names[before]
	if own.skeleton != other.skeleton {
		return false
	}
	index := g.counters[own.skeleton]
	count, _ := strconv.Atoi(own.numbers[index])
	earlier, _ := strconv.Atoi(other.numbers[index])
	return count == earlier+1
}

func commonLength(a, b string) (n int) {
	for n < min(len(a), len(b)) && a[n] == b[n] {
		n++
	}
	return n
}

// guessSegmentSec takes the usual time in which a viewer gets through ten segments of one stream, because a full
// buffer is refilled at the pace of playback.
func (g *guesser) guessSegmentSec() float64 {
	const span, most, usualSec = 10, 100_000, 4
	var gapsSec []float64
	for requests := range g.byClient {
		times := map[*stream][]float64{}
		for _, r := range requests {
			s := g.streamOf[g.objects[r.object]]
			times[s] = append(times[s], r.unixSec)
			if own := times[s]; s != nil && len(own) > span && len(gapsSec) < most {
				gapsSec = append(gapsSec, (r.unixSec-own[len(own)-1-span])/span)
			}
		}
	}
	if len(gapsSec) == 0 {
		return usualSec
	}
	slices.Sort(gapsSec)
	return min(max(math.Round(gapsSec[len(gapsSec)/2]), 1), 12)
}

func (g *guesser) place(segmentSec float64) {
	const audioKbps = 170
	byManifest := map[*object]*title{}
	var video []*stream
	for _, key := range slices.Sorted(maps.Keys(g.streams)) {
		s := g.streams[key]
		own := place{kbps: math.Round(s.meanBytes() / 125 / segmentSec), segmentSec: segmentSec}
		switch {
		case s.listed != nil:
			own = *s.listed
			s.title = own.title
		case own.kbps < audioKbps:
			own = place{whyLeftOut: asAudio}
		default:
			own.title = s.findTitle(byManifest, 0)
			own.title.addRung(own.kbps)
		}
		for _, o := range s.objects {
			o.place = own
		}
		if own.title != nil {
			video = append(video, s)
		}
	}
	setTimes(video)
}

// findTitle goes by the stream's manifest or, if the log has none, by the stream that viewers came from.
func (s *stream) findTitle(byManifest map[*object]*title, depth int) *title {
	const deepest = 32
	switch {
	case s.title != nil:
	case len(s.votes) > 0:
		chosen := slices.MaxFunc(slices.Collect(maps.Keys(s.votes)), func(a, b *object) int {
			return cmp.Or(cmp.Compare(s.votes[a], s.votes[b]), strings.Compare(b.key, a.key))
		})
		byManifest[chosen] = cmp.Or(byManifest[chosen], &title{})
		s.title = byManifest[chosen]
	case s.sibling != nil && depth < deepest:
		s.title = s.sibling.findTitle(byManifest, depth+1)
	default:
		s.title = &title{}
	}
	return s.title
}

// meanBytes leaves out the segments that nobody seems to have had whole.
func (s *stream) meanBytes() float64 {
	sizes := make([]float64, len(s.objects))
	for i, o := range s.objects {
		sizes[i] = float64(o.sizeBytes)
	}
	slices.Sort(sizes)
	first, _ := slices.BinarySearch(sizes, sizes[len(sizes)*9/10]/2)
	return stat.Mean(sizes[first:], nil)
}

// setTimes counts from each title's lowest number, because its rungs are mostly numbered alike.
func setTimes(streams []*stream) {
	lowest := map[*title]int64{}
	for _, s := range streams {
		if old, isKnown := lowest[s.title]; !isKnown || slices.Min(s.numbers) < old {
			lowest[s.title] = slices.Min(s.numbers)
		}
	}
	for _, s := range streams {
		step := s.step()
		for i, o := range s.objects {
			o.atSec = math.Round(float64(s.numbers[i]-lowest[s.title])/step) * o.segmentSec
		}
	}
}

// step returns by how much the number rises with each segment, which is more than 1 if it is a time.
func (s *stream) step() float64 {
	const leastTicks = 500
	numbers := slices.Sorted(slices.Values(s.numbers))
	var gaps []int64
	for i := 1; i < len(numbers); i++ {
		gaps = append(gaps, numbers[i]-numbers[i-1])
	}
	slices.Sort(gaps)
	if len(gaps) == 0 || gaps[0] < leastTicks {
		return 1
	}
	return float64(gaps[len(gaps)/4])
}
