// Package forecast rebuilds a site's viewings from its access log, and replays them in the simulator.
//
//	traffic.go    gathers the log's requests for video
//	manifests.go  finds each segment's title in the origin's manifests, as the edge would
//	guess.go      finds the titles of the other segments from the log alone
//	viewings.go   joins requests into viewings, and those into a scenario
//	forecast.go   runs the simulator, and verdict.go says what that shows
package forecast

import (
	"cmp"
	"hash/maphash"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/decide/playback"
	"github.com/nearhit/nearhit/internal/lab/weblog"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/media/token"
	"github.com/nearhit/nearhit/internal/serve/viewer"
)

// These bound the memory.
const maxRequests, maxObjects = 15_000_000, 2_000_000

// Traffic is the video in a log.
type Traffic struct {
	seed      maphash.Seed
	clients   map[uint64]int32
	devices   []device        // by client
	addresses map[uint64]bool // up to two
	objects   []*object
	byKey     map[string]int32
	byPath    map[string]*object // the first of those with a query
	requests  []request
	leftOut   map[string]*LeftOut // by reason
	linksMbps []float64

	// given are the operator's rules for tokens, and found those that the log shows. rules applies both.
	given, found token.Suggestion
	rules        *token.Rules
}

type device struct {
	hasAgent, tried, apple bool
	family                 playback.Family
}

// An object is a manifest or a file of media, under all viewers' tokens.
type object struct {
	key        string // its target without tokens
	sample     string // the latest whole target
	isManifest bool
	sizeBytes  int64 // the most that was sent of it, because some downloads are given up
	requests   int
	sentBytes  int64

	place // is found later
}

// A place is where a segment lies in a title.
type place struct {
	title             *title  // nil unless it is a segment of video
	kbps              float64 // of its rung
	atSec, segmentSec float64
	whyLeftOut        string
}

type request struct {
	unixSec        float64 // when it began
	client, object int32
}

// LeftOut counts the requests for media that a forecast has passed over for one reason.
type LeftOut struct {
	Reason    string `json:"reason"`
	Requests  int    `json:"requests"`
	SentBytes int64  `json:"sent_bytes"`
}

// The reasons.
const (
	asAudio     = "audio, subtitles and init segments"
	asFiles     = "plain video files and byte ranges of files, which have no numbered segments"
	asFailed    = "answered with an error or a redirect"
	asRecorders = "from recorders, such as ffmpeg"
	asTooMany   = "past the limits; give the logs of fewer days"
	asTooShort  = "in viewings of under six seconds"
)

// NewTraffic returns one without any. The arguments are those of --viewer-param and --viewer-path.
func NewTraffic(parameters, paths []string) (*Traffic, error) {
	t := &Traffic{
		seed: maphash.MakeSeed(), clients: map[uint64]int32{}, addresses: map[uint64]bool{}, byKey: map[string]int32{},
		byPath: map[string]*object{}, leftOut: map[string]*LeftOut{},
		given: token.Suggestion{Parameters: append(slices.Clone(parameters), "CMCD", "_HLS_*"), Paths: paths},
	}
	var err error
	t.rules, err = token.New(t.given.Parameters, t.given.Paths)
	return t, err
}

// Add takes any line, and passes over all but media and manifests.
func (t *Traffic) Add(l *weblog.Line) {
	isManifest := manifest.NamedLike(l.Target)
	if l.Method != http.MethodGet || !strings.HasPrefix(l.Target, "/") {
		return
	}
	if !isManifest && !manifest.NamedLikeMedia(l.Target, "") {
		return
	}
	hasCome := l.Status == http.StatusOK || l.Status == http.StatusPartialContent || l.Status == http.StatusNotModified
	client := t.clientOf(l)
	switch {
	case isManifest && (!hasCome || client < 0):
	case !hasCome:
		t.leaveOut(asFailed, 1, l.SizeBytes)
	case client < 0:
		t.leaveOut(asRecorders, 1, l.SizeBytes)
	case len(t.requests) == maxRequests || len(t.objects) == maxObjects:
		t.leaveOut(asTooMany, 1, l.SizeBytes)
	default:
		t.requests = append(t.requests, request{l.UnixSec - l.Seconds, client, t.objectOf(l, isManifest)})
		t.noteLink(l)
	}
}

func (t *Traffic) leaveOut(reason string, requests int, sentBytes int64) {
	if t.leftOut[reason] == nil {
		t.leftOut[reason] = &LeftOut{Reason: reason}
	}
	t.leftOut[reason].Requests += requests
	t.leftOut[reason].SentBytes += sentBytes
}

func (t *Traffic) allLeftOut() []LeftOut {
	all := []LeftOut{}
	for _, reason := range slices.Sorted(maps.Keys(t.leftOut)) {
		all = append(all, *t.leftOut[reason])
	}
	return all
}

func (t *Traffic) noteLink(l *weblog.Line) {
	const timedBytes, mostTimed = 500e3, 10_000
	if l.Seconds > 0 && l.SizeBytes > timedBytes && len(t.linksMbps) < mostTimed {
		t.linksMbps = append(t.linksMbps, float64(l.SizeBytes)*8/1e6/l.Seconds)
	}
}

// clientOf returns −1 for a recorder.
func (t *Traffic) clientOf(l *weblog.Line) int32 {
	key := maphash.Comparable(t.seed, [2]string{l.Address, l.UserAgent})
	if client, isKnown := t.clients[key]; isKnown {
		return client
	}
	if len(t.addresses) < 2 {
		t.addresses[maphash.String(t.seed, l.Address)] = true
	}
	t.clients[key] = -1
	if class := new(viewer.Rules).ClassOf(l.UserAgent); class != choice.Recorder {
		t.clients[key] = int32(len(t.devices))
		t.devices = append(t.devices, device{
			hasAgent: l.UserAgent != "", tried: class == choice.Tried, family: viewer.FamilyOf(l.UserAgent),
			apple: strings.Contains(l.UserAgent, "AppleCoreMedia"),
		})
	}
	return t.clients[key]
}

// keyOf returns a path or a URL as the edge would share it, once it has been told of the tokens.
func (t *Traffic) keyOf(target string) string {
	path, query, hasQuery := strings.Cut(t.rules.Shared(target), "?")
	if hasQuery && query != "" {
		return secret.Blank(path) + "?" + query
	}
	return secret.Blank(path)
}

func (t *Traffic) objectOf(l *weblog.Line, isManifest bool) int32 {
	index, isKnown := t.byKey[t.keyOf(l.Target)]
	if !isKnown {
		t.lookForTokens(l)
		key := strings.Clone(t.keyOf(l.Target))
		index, isKnown = t.byKey[key]
		if !isKnown {
			index = int32(len(t.objects))
			t.objects = append(t.objects, &object{key: key, sample: key, isManifest: isManifest})
			t.byKey[key] = index
		}
	}
	o := t.objects[index]
	if o.sample != l.Target && (isManifest || !isKnown) {
		o.sample = strings.Clone(l.Target)
	}
	if path, _, hasQuery := strings.Cut(o.key, "?"); hasQuery && t.byPath[path] == nil {
		t.byPath[path] = o
	}
	o.sizeBytes = max(o.sizeBytes, l.SizeBytes)
	o.requests++
	o.sentBytes += l.SizeBytes
	return index
}

// lookForTokens takes for a token what looks like one, and what differs between two URLs of one path and one size.
func (t *Traffic) lookForTokens(l *weblog.Line) {
	const mostRules, tellingBytes = 20, 10_000
	if len(t.found.Parameters)+len(t.found.Paths) >= mostRules {
		return
	}
	own := t.rules.Shared(l.Target)
	path, query, _ := strings.Cut(own, "?")
	other := own
	o := t.byPath[secret.Blank(path)]
	isSameFile := o != nil && o.sizeBytes == l.SizeBytes && l.SizeBytes > tellingBytes
	if isSameFile && hasLongValue(query) {
		other = t.rules.Shared(o.sample)
	} else if !secret.InURL(own) {
		return
	}
	found := t.found.With(token.Suggest(strings.Clone(own), strings.Clone(other)))
	all := t.given.With(found)
	if rules, err := token.New(all.Parameters, all.Paths); err == nil {
		t.found, t.rules = found, rules
	}
}

// hasLongValue tells a query that may hold a token from one such as channel=3. At a constant bitrate, the segments of
// two channels have one size too.
func hasLongValue(query string) bool {
	const shortestToken = 6
	return slices.ContainsFunc(strings.Split(query, "&"), func(pair string) bool {
		_, value, _ := strings.Cut(pair, "=")
		return len(value) >= shortestToken
	})
}

// settle merges the objects that the last rules show to be one, and sorts the requests by client and time.
func (t *Traffic) settle() {
	var merged []*object
	moved := make([]int32, len(t.objects))
	clear(t.byKey)
	for i, o := range t.objects {
		o.key = t.keyOf(o.key)
		index, isKnown := t.byKey[o.key]
		if isKnown {
			first := merged[index]
			first.sizeBytes = max(first.sizeBytes, o.sizeBytes)
			first.requests += o.requests
			first.sentBytes += o.sentBytes
		} else {
			index = int32(len(merged))
			t.byKey[o.key] = index
			merged = append(merged, o)
		}
		moved[i] = index
	}
	t.objects = merged
	for i := range t.requests {
		t.requests[i].object = moved[t.requests[i].object]
	}
	slices.SortFunc(t.requests, t.compare)
	t.requests = slices.Compact(t.requests) // files that overlap have some lines twice
}

// compare puts the requests of one second in the order in which a player would make them.
func (t *Traffic) compare(a, b request) int {
	if order := cmp.Or(cmp.Compare(a.client, b.client), cmp.Compare(a.unixSec, b.unixSec)); order != 0 {
		return order
	}
	first, second := t.objects[a.object], t.objects[b.object]
	switch {
	case first.isManifest && !second.isManifest:
		return -1
	case second.isManifest && !first.isManifest:
		return 1
	}
	return cmp.Or(cmp.Compare(len(first.key), len(second.key)), strings.Compare(first.key, second.key))
}
