// Package agent holds the policies that choose which rendition answers a request for a video segment: the learned
// one, a written rule, and the baselines of the LFBM paper.
//
// A [Policy] sees an [Observation] and picks one of its options. The server and the simulator build that with the same
// code, so a policy never sees in training what the server cannot know. Package simulate scores a policy of your own,
// and edge.Config.OwnPolicy serves with it.
package agent

// An Action is how a request is answered.
type Action string

// The actions.
const (
	Hit     Action = "hit"     // the requested rendition, from the cache
	Virtual Action = "virtual" // another rendition, from the cache
	Fetch   Action = "fetch"   // any rendition, from the origin
)
