package agent

// The constants of this file are fits, and no facts: they were chosen in the simulator, on the training traces.
// A model was trained with them as they are, so retrain after changing one.

// When a link counts as short.
const (
	noticeableSlowdown = 0.04 // of Observation.Slowdown
	shortLinkHeadroom  = 1.5  // a viewer's link, over the bitrate that it asks for
	ampleLinkHeadroom  = 3    // the same, above which no lower rung is worth weighing
	rescueMargin       = 1.25 // on the expected time of a fetch
	plannedFetchMargin = 3    // a buffer this many times as long as a fetch can afford the plan's rung
	clearRatio         = 1.5  // of two rates, from which the slower is taken to be the limit
	ampleTimesTop      = 2    // a fetch this much faster than the top rung has not been slowed
	// A very fast viewer's fetch is soon over, so its demand counts as at most this share of the ladder's top.
	demandShareOfTop = 0.6
)

// openingHoldSec is the longest that pacing may delay a start. A miss behind a far origin would take about as long.
const openingHoldSec = 1

// How far one sample moves a running mean.
const (
	linkWeight         = 0.4
	firstHitWeight     = 0.8
	doubtfulLinkWeight = 0.15 // of a fetch that the backhaul may have held back
	unsteadinessWeight = 0.2
	fetchRateWeight    = 0.1
	slowdownWeight     = 0.03
	// estimatorMemory is for how many responses a paced one still shows in a player's own estimate.
	estimatorMemory = 8
)

// The price of a fetch, for policies that are no [WidePolicy].
const (
	sizePower     = 0.73
	slowdownPower = 1.15
	crowdingPower = 2.3
	reusePower    = 0.4  // below 1, because a later viewer can make the fetch too
	carryShare    = 0.5  // a link this fraction of a bitrate is helped by it, for links vary
	firstCopyGain = 0.45 // for a rung with none cached below it
)
