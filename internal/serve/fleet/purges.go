package fleet

import (
	"slices"
	"sync"
	"time"
)

// maxPurges bounds the purges that are remembered one by one.
const maxPurges = 256

// purges keeps a neighbour that is slow to purge, or has missed the news, from handing an object back.
type purges struct {
	purgesMu sync.Mutex
	recent   []pastPurge
	// Of the purges up to this time nothing else is known, so they count for every object.
	forgottenAt time.Time
}

type pastPurge struct {
	at      time.Time
	matches func(url string) bool
}

// Distrust refuses from now on the neighbours' present copies of the objects that match.
func (p *purges) Distrust(matches func(url string) bool) {
	p.purgesMu.Lock()
	defer p.purgesMu.Unlock()
	if len(p.recent) == maxPurges {
		p.forgottenAt, p.recent = p.recent[0].at, p.recent[1:]
	}
	p.recent = append(p.recent, pastPurge{time.Now(), matches})
}

func (p *purges) purgedSince(url string, bornAt time.Time) bool {
	p.purgesMu.Lock()
	recent, forgottenAt := p.recent, p.forgottenAt
	p.purgesMu.Unlock()
	return forgottenAt.After(bornAt) ||
		slices.ContainsFunc(recent, func(past pastPurge) bool { return past.at.After(bornAt) && past.matches(url) })
}
