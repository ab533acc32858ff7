// Package forecast rebuilds a site's viewings from its access log, and replays them in the simulator.
package forecast

import (
	"cmp"
	"hash/maphash"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/playback"
	"github.com/nearhit/nearhit/internal/lab/weblog"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/media/token"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// These bound the memory.
const maxRequests, maxStreams, maxManifests = 15_000_000, 500_000, 100_000

// Traffic is the video in a log.
type Traffic struct {
	seed      maphash.Seed
	clients   map[uint64]int32
	devices   []device // by client
	byName    map[string]int32
	streams   []*stream
	manifests map[string]int    // how often each was loaded
	queries   map[string]string // of the first request for each
	requests  []request
	dropped   int64
	linksMbps []float64
	tokens    token.Suggestion
}

type device struct {
	tried  bool
	family playback.Family
	apple  bool
}

// A stream is the URLs that differ only in their number.
type stream struct {
	sample          string // a whole target
	number          int64  // of that
	lowest, highest int64
	step            int64
	count, sumBytes float64

	// These are found later.
	title      int
	kbps       float64 // 0 unless it is video
	segmentSec float64
}

type request struct {
	unixSec        float64
	number         int64
	client, stream int32
}

// NewTraffic returns one without any.
func NewTraffic() *Traffic {
	return &Traffic{seed: maphash.MakeSeed(), clients: map[uint64]int32{}, byName: map[string]int32{}, manifests: map[string]int{}, queries: map[string]string{}}
}

// Add takes any line, and passes over all but segments and manifests.
func (t *Traffic) Add(l *weblog.Line) {
	name, query, _ := strings.Cut(l.Target, "?")
	if l.Method != http.MethodGet || !strings.HasPrefix(name, "/") {
		return
	} else if manifest.NamedLike(name) && l.Status < http.StatusBadRequest {
		if _, known := t.manifests[name]; !known && len(t.manifests) < maxManifests {
			name = strings.Clone(name)
			t.manifests[name], t.queries[name] = 1, strings.Clone(query)
		} else if known {
			t.manifests[strings.Clone(name)]++
		}
		return
	}
	stem := manifest.Stem(name)
	digits := name[len(stem):]
	digits = digits[:len(digits)-len(strings.TrimLeft(digits, "0123456789"))]
	number, err := strconv.ParseInt(digits, 10, 63)
	if err != nil || l.Status != http.StatusOK || !manifest.NamedLikeMedia(name, "") || strings.Contains(strings.ToLower(path.Base(name)), "init") {
		return
	}
	client, s := t.clientOf(l), t.streamOf(stem+"#"+name[len(stem)+len(digits):], l.Target, number)
	if client < 0 {
		return
	} else if s < 0 || len(t.requests) == maxRequests {
		t.dropped++
		return
	}
	t.streams[s].note(number, l.SizeBytes)
	t.requests = append(t.requests, request{l.UnixSec - l.Seconds, number, client, s})
	const timedBytes, mostTimed, mostNames = 500e3, 10_000, 20
	if l.Seconds > 0 && l.SizeBytes > timedBytes && len(t.linksMbps) < mostTimed {
		t.linksMbps = append(t.linksMbps, float64(l.SizeBytes)*8/1e6/l.Seconds)
	}
	if own := t.streams[s]; own.number == number && len(t.tokens.Parameters)+len(t.tokens.Paths) < mostNames && (own.count == 1 || own.sample != l.Target) {
		withoutCMCD := func(url string) string {
			return manifest.WithoutParameters(url, func(name string) bool { return name == "CMCD" })
		}
		t.tokens = t.tokens.With(token.Suggest(withoutCMCD(own.sample), withoutCMCD(strings.Clone(l.Target))))
	}
}

func (s *stream) note(number, sizeBytes int64) {
	s.lowest, s.highest, s.count, s.sumBytes = min(s.lowest, number), max(s.highest, number), s.count+1, s.sumBytes+float64(sizeBytes)
	if gap := max(number-s.number, s.number-number); gap > 0 {
		s.step = min(cmp.Or(s.step, gap), gap)
	}
}

// clientOf returns −1 for a recorder.
func (t *Traffic) clientOf(l *weblog.Line) int32 {
	key := maphash.Comparable(t.seed, [2]string{l.Address, l.UserAgent})
	client, known := t.clients[key]
	if !known {
		class := new(viewer.Rules).ClassOf(l.UserAgent)
		if client = -1; class != choice.Recorder {
			apple := strings.Contains(l.UserAgent, "AppleCoreMedia")
			client, t.devices = int32(len(t.devices)), append(t.devices, device{class == choice.Tried, viewer.FamilyOf(l.UserAgent), apple})
		}
		t.clients[key] = client
	}
	return client
}

func (t *Traffic) streamOf(name, target string, number int64) int32 {
	s, known := t.byName[name]
	if !known {
		if len(t.streams) == maxStreams {
			return -1
		}
		s, t.streams = int32(len(t.streams)), append(t.streams, &stream{sample: strings.Clone(target), number: number, lowest: number, highest: number})
		t.byName[name] = s
	}
	return s
}

func (t *Traffic) sortRequests() {
	slices.SortFunc(t.requests, func(a, b request) int {
		return cmp.Or(cmp.Compare(a.client, b.client), cmp.Compare(a.unixSec, b.unixSec), cmp.Compare(a.number, b.number), cmp.Compare(a.stream, b.stream))
	})
	t.requests = slices.Compact(t.requests) // files that overlap have some lines twice
}
