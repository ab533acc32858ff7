package plan

// These were found together, by an evolution strategy over the built-in scenarios on the training traces. docs/plan.md has the formulas.

// How often a fetched segment is used again.
const (
	chanceViewings = 0.217 // of a title's viewings, this many are put down to chance
	priorSec       = 1290  // is added to the time that demand has been seen for
	// Demand is projected over horizonSec and horizonShare of that time, but no further than diskTurns fillings of the disk.
	horizonSec, horizonShare, diskTurns = 100, 0.446, 6.08
	followerReuses                      = 1.12        // for each other viewer who is on the title now
	reusePower, mostReuses              = 0.941, 35.8 // large forecasts are trusted less
	beyondSec                           = 600         // what is cached is sampled this far past what has been watched
)

// What things cost.
const (
	rentShare = 0.416  // of a fetch, to keep a segment for as long as the disk can
	rungCost  = 0.0133 // in ln bitrate, for each planned rung
	stayBonus = 0.14   // in ln bitrate, for a rung that is planned already
	leastUse  = 0.03   // the share of viewers that a rung must serve
)

// How much of the links to count on.
const (
	plannedShare = 0.618 // of the backhaul; the rest goes to first viewings and to peaks
	presentShare = 0.98  // the same for what is being watched now
	fairShare    = 0.802 // the price never pushes a title below this much of a viewer's equal share
	linkShare    = 0.493 // of a viewer's link, for the bitrate that it carries for good
)

// What to read ahead.
const (
	readShare = 0.7 // of the backhaul, that the fetches under way may want when a read begins
	// A viewer is read ahead for on the highest planned rung within aimShare of its link, if the link has readHeadroom times that.
	aimShare, readHeadroom = 0.8, 1.5
	deepSec                = 96 // a player with more in its buffer takes all that is read at once, and so would draw minutes more
	// Reads go up to aheadSec past a viewer, and no further than lastingTimes the time that it has been read for on its rung.
	aheadSec, lastingTimes = 429, 1
	roomySegments          = 3   // while there is room, reads only hide a far origin, and go no further than this
	nearSec                = 60  // a read that lies this far ahead is worth half of the next segment
	followerWorth          = 0.5 // of a read, for each other viewer who is on the title now
	// For a viewer who has yet to climb to its rung, reads begin climbLeadSec ahead, and all count as lying climbSec ahead.
	climbLeadSec, climbSec = 60, 190
)

// How far to look.
const (
	repriceSec        = 60
	companyMemorySec  = 5200
	capacityMemorySec = 600
	growthShare       = 0.3 // of the last minute's rise in viewers, that is expected to follow
	mostTimesNow      = 2   // the viewers of now, that the usual audience may count for
	// Listed rungs are at most widestStep apart. An edge that has seen youngSec of demand allows the root of that.
	widestStep, youngSec = 15.2, 600
	widestFarStep        = 2.3 // the same behind a far origin, where a player climbs only in small steps
	evictionShare        = 0.3 // of the forecast viewings, that eviction counts on
)

// What to fill.
const (
	fillBaseTimes  = 3.0  // of a viewer's share at the busiest hour, that it gets without filling
	fillDays       = 2.5  // of filling, that are planned at once
	fillDiskShare  = 0.7  // the rest is for what viewers fetch themselves
	leastIdleShare = 0.05 // of the time
)
