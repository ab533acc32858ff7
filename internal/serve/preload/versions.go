package preload

import (
	"cmp"
	"errors"
	"slices"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/serve/preloads"
)

// This file keeps a title to one version, although its origin may publish another under the same names at any time.
//
// The origin confirms each cached object that has a validator, which costs only a round trip. An object without one
// would have to be fetched again, so it is trusted as long as a few witnesses are unchanged. The witnesses are asked
// for last, and so also show a change that came in the middle of the work.

var errRepublished = errors.New("the origin keeps publishing other versions of it; try again when that has ended")

// A version is what tells two bodies of one object apart.
type version struct {
	store.Version
	validator string
}

// A copyOnDisk is an object as it is stored.
type copyOnDisk struct {
	object
	version
	key       store.Key // its own, even if it is staged
	readBytes int64     // of the stored body, which may be a whole file of which this is a range
	isStaged  bool
	isTrusted bool // it was cached already, and the origin has not been asked about it
}

// versions is what a job knows of the versions that it has met. It needs the job's lock while objects are fetched.
type versions struct {
	before *preloads.Record
	// recorded has the index of each object in before.
	recorded map[store.Key]int
	// asksOrigin is off while a job only mends the version in before.
	asksOrigin bool
	// trustsNothing is set once the origin is known to have changed.
	trustsNothing bool
	hasSeenChange bool
	hasStaged     bool
	confirmed     map[object]bool // since the last change
	copies        []copyOnDisk
}

func newVersions(before *preloads.Record) versions {
	v := versions{before: before, recorded: map[store.Key]int{}, confirmed: map[object]bool{}}
	for i, key := range cmp.Or(before, &preloads.Record{}).Objects {
		v.recorded[key] = i
	}
	return v
}

// isRecorded reports whether the version that is being replaced needs an object.
func (j *job) isRecorded(key store.Key) bool {
	_, isRecorded := j.versions.recorded[key]
	return isRecorded
}

// lookUp returns the stored copy of an object, which is the staged one if there is one.
func (j *job) lookUp(o object) (copyOnDisk, bool) {
	e := j.Cache.Peek(j.requestFor(o))
	if e == nil {
		return copyOnDisk{}, false
	}
	defer e.Close()
	header := e.Response.Header
	c := copyOnDisk{object: o, key: e.Object.Key}
	c.version = version{e.Object.Version, cmp.Or(header.Get("Etag"), header.Get("Last-Modified"))}
	if own := store.Staged(c.key); j.isRecorded(own) {
		c.key = own
		c.isStaged = true
	}
	return c, true
}

func (c *copyOnDisk) storedKey() store.Key {
	if c.isStaged {
		return store.Staged(c.key)
	}
	return c.key
}

// differsFrom goes by the bytes, because mirrors may disagree on validators. A file's slices must share theirs.
func (c *copyOnDisk) differsFrom(other *copyOnDisk) bool {
	return c.Version != other.Version || (c.slice > 0 && c.validator != other.validator)
}

// confirmOnce has the origin confirm a request, unless it has done so since the last change.
func (j *job) confirmOnce(r *cache.Request, o object) {
	j.mu.Lock()
	defer j.mu.Unlock()
	v := &j.versions
	if v.asksOrigin && !v.confirmed[o] {
		r.Directives.NoCache = true
		v.confirmed[o] = true
	}
}

// noteCopy takes in an object that has been stored. earlier is nil if it was not cached before.
func (v *versions) noteCopy(c copyOnDisk, earlier *copyOnDisk) {
	index, isRecorded := v.recorded[c.key]
	differsFromRecord := isRecorded && v.before.Differs(index, c.Version)
	v.hasSeenChange = v.hasSeenChange || differsFromRecord || (earlier != nil && c.differsFrom(earlier))
	v.hasStaged = v.hasStaged || c.isStaged
	v.confirmed[c.object] = v.confirmed[c.object] || (v.asksOrigin && earlier == nil)
	v.copies = append(v.copies, c)
}

// checkOneVersion returns errRepublished if the stored copies may be of two versions.
func (j *job) checkOneVersion() error {
	v := &j.versions
	hasTrusted := slices.ContainsFunc(v.copies, func(c copyOnDisk) bool { return c.isTrusted })
	if v.hasSeenChange && (hasTrusted || !v.asksOrigin) {
		v.trustsNothing = true
		return errRepublished
	}
	if !v.asksOrigin {
		return nil
	}
	for _, witness := range v.witnesses() {
		hasChanged, err := j.hasChanged(witness)
		if err != nil {
			return err
		}
		if hasChanged {
			v.trustsNothing = true
			clear(v.confirmed)
			return errRepublished
		}
	}
	return nil
}

// witnesses returns a few segments from the start to the end, among the trusted ones if there are any.
func (v *versions) witnesses() (chosen []*copyOnDisk) {
	const largestBytes = 32 << 20
	var all, trusted []*copyOnDisk
	for i := range v.copies {
		c := &v.copies[i]
		if c.atSec == beforeAll || (c.validator == "" && c.SizeBytes > largestBytes) {
			continue
		}
		all = append(all, c)
		if c.isTrusted {
			trusted = append(trusted, c)
		}
	}
	switch {
	case len(all) < 2:
		return nil
	case len(trusted) > 0:
		all = trusted
	case all[0].validator == "": // all were fetched just now, and each witness costs its bytes
		return all[:1]
	}
	return slices.Compact([]*copyOnDisk{all[0], all[len(all)/2], all[len(all)-1]})
}

// hasChanged asks the origin for a witness again, and updates it.
// Bytes that differ with every request, as with a watermark, are no sign of another version.
func (j *job) hasChanged(witness *copyOnDisk) (bool, error) {
	changes := 0
	for changes < 2 {
		r := j.requestFor(witness.object)
		r.Directives.NoCache = true
		now, err := j.fetchCopy(witness.object, r)
		if err != nil {
			return false, err
		}
		isSame := !now.differsFrom(witness)
		*witness = now
		j.versions.hasStaged = j.versions.hasStaged || now.isStaged
		if isSame {
			break
		}
		changes++
	}
	return changes == 1, nil
}
