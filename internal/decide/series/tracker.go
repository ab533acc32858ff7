package series

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nearhit/nearhit/cachepolicy"
)

// maxFollowed bounds the pairs of a viewer and a series. Past it, the one unseen for longest is forgotten.
const maxFollowed = 2000

// A Tracker follows viewers from episode to episode. It is safe for concurrent use.
type Tracker struct {
	catalogue Catalogue

	mu        sync.Mutex
	limitMbps float64
	state     state
	unsaved   []Visit
	dirty     bool
}

type state struct {
	Learner  *Learner             `json:"learner"`
	Seed     [features]float64    `json:"seed"` // the weights that it started from
	Loads    Loads                `json:"loads"`
	Followed map[string]*followed `json:"followed"`
	Kept     map[string]*kept     `json:"kept"` // by the manifest's path
	Episodes int64                `json:"episodes"`
}

// followed is one viewer in one series.
type followed struct {
	Visit
	Situation  Situation      `json:"situation"`
	Prefetched Prefetched     `json:"shelf"` // for the next slot; the key is that of stored files
	Paths      map[int]string `json:"paths"` // of the episodes that are prefetched for this slot and the next
}

// kept is the objects of a prefetched episode.
type kept struct {
	Keys      []cachepolicy.Key `json:"keys"`
	SizeBytes int64             `json:"size_bytes"`
	Since     time.Time         `json:"since"`
}

// A Visit is the start of a slot.
type Visit struct {
	Viewer   string    `json:"viewer"`
	Episode  Episode   `json:"episode"`
	At       time.Time `json:"at"`
	Load     float64   `json:"load"`
	NextLoad float64   `json:"next_load"`
}

// A Choice is what to do in a slot.
type Choice struct {
	Visit
	Hit    bool     // the episode being watched had been prefetched
	Paths  []string // of the manifests to prefetch
	Saving float64  // expected, against prefetching nothing
}

// Watch notes that a viewer is watching a title. It reports false unless that begins a slot of a known series.
func (t *Tracker) Watch(viewer, path string, now time.Time) (Choice, bool) {
	e, known := t.catalogue.Find(path)
	t.mu.Lock()
	defer t.mu.Unlock()
	key := viewer + " " + e.Series
	before := t.state.Followed[key]
	if !known || (before != nil && before.Episode.Number == e.Number && now.Sub(before.At) < SlotLength) {
		return Choice{}, false
	}
	f := &followed{Visit: Visit{Viewer: viewer, Episode: e, At: now}, Paths: map[int]string{}}
	f.Load, f.NextLoad = t.loads()
	f.Situation = Situation{Remaining: e.Remaining, Load: f.Load, NextLoad: f.NextLoad}
	if before != nil {
		// What failed, was cut short or has expired does not count as prefetched.
		f.Prefetched = before.Prefetched
		maps.DeleteFunc(f.Prefetched, func(number, _ int) bool { return t.state.Kept[before.Paths[number]] == nil })
		f.Situation.Near = f.Prefetched.Near(e.Number)
		t.state.Learner.Learn(Lesson{before.Situation, e.Number - before.Episode.Number, f.Situation})
		for number := range f.Prefetched {
			f.Paths[number] = before.Paths[number]
		}
	}
	action, saving := t.state.Learner.Choose(f.Situation)
	choice := Choice{Visit: f.Visit, Hit: f.Situation.Near[0] > 0, Saving: saving}
	for _, number := range action.Episodes(e.Number) {
		f.Paths[number] = t.catalogue.Path(e, number)
		choice.Paths = append(choice.Paths, f.Paths[number])
	}
	f.Prefetched, _ = f.Prefetched.After(action.Episodes(e.Number))
	t.state.Followed[key] = f
	if len(t.state.Followed) > maxFollowed {
		delete(t.state.Followed, slices.MinFunc(slices.Collect(maps.Keys(t.state.Followed)), func(a, b string) int {
			return t.state.Followed[a].At.Compare(t.state.Followed[b].At)
		}))
	}
	t.unsaved = append(t.unsaved[max(0, len(t.unsaved)-maxVisits):], f.Visit)
	t.dirty = true
	return choice, true
}

func (t *Tracker) loads() (now, next float64) {
	nowMbps, nextMbps := t.state.Loads.Expected()
	return nowMbps / t.limitMbps, nextMbps / t.limitMbps
}

// AddTraffic counts what viewers took from the origin in the seconds up to now.
func (t *Tracker) AddTraffic(sizeBytes int64, seconds float64, now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	hour := t.state.Loads.Hour
	t.state.Loads.Add(sizeBytes, seconds, now)
	t.dirty = t.dirty || hour != t.state.Loads.Hour
}

// Figures returns the episodes prefetched, the lessons learned and the load.
func (t *Tracker) Figures() (episodes, lessons int64, load float64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	load, _ = t.loads()
	return t.state.Episodes, t.state.Learner.Seen, load
}

// Protect counts an object towards a prefetched episode. It reports false if all of them would then exceed roomBytes.
func (t *Tracker) Protect(path string, key cachepolicy.Key, sizeBytes, roomBytes int64, now time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	k := t.state.Kept[path]
	if k != nil && slices.Contains(k.Keys, key) {
		k.Since = now
		return true
	}
	for _, other := range t.state.Kept {
		roomBytes -= other.SizeBytes
	}
	if sizeBytes > roomBytes {
		return false
	}
	if k == nil {
		k, t.state.Episodes = &kept{}, t.state.Episodes+1
		t.state.Kept[path] = k
	}
	k.Keys = append(k.Keys, key)
	k.SizeBytes += sizeBytes
	k.Since = now
	t.dirty = true
	return true
}

// Pinned returns the objects of all prefetched episodes.
func (t *Tracker) Pinned() (keys []cachepolicy.Key) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, k := range t.state.Kept {
		keys = append(keys, k.Keys...)
	}
	return keys
}

// Expire returns the objects of the episodes that are kept for nobody any more, or were fetched before oldest.
func (t *Tracker) Expire(oldest time.Time) (keys []cachepolicy.Key) {
	t.mu.Lock()
	defer t.mu.Unlock()
	wanted := map[string]bool{}
	for _, f := range t.state.Followed {
		for _, path := range f.Paths {
			wanted[path] = true
		}
	}
	for path, k := range t.state.Kept {
		if !wanted[path] || k.Since.Before(oldest) {
			keys, t.dirty = append(keys, k.Keys...), true
			delete(t.state.Kept, path)
		}
	}
	return keys
}

// SetCapacity changes what the backhaul is said to carry.
func (t *Tracker) SetCapacity(mbps float64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.limitMbps = mbps
}
