package choice

import (
	"cmp"
	"math"
	"slices"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/decisions"
)

// This file turns what can be had into what a policy sees.

// addOffer adds the first of the sources that has the rung and has not been struck. Without any, it returns FromOrigin.
func (d *Decision) addOffer(h Holdings, rung int, sources ...Source) Source {
	offer, ok := d.firstOffer(h, rung, sources...)
	if !ok {
		return FromOrigin
	}
	d.Offers = append(d.Offers, offer)
	return offer.Source
}

func (d *Decision) firstOffer(h Holdings, rung int, sources ...Source) (Offer, bool) {
	for _, source := range sources {
		if slices.ContainsFunc(d.struck, func(s Offer) bool { return s.Rung == rung && s.Source == source }) {
			continue
		}
		if offer, ok := h.Offer(rung, source); ok {
			offer.Rung, offer.Source = rung, source
			return offer, true
		}
	}
	return Offer{}, false
}

func (d *Decision) addOtherOffers(h Holdings, sources ...Source) {
	for rung := range d.Request.Ladder {
		if rung != d.Request.Requested {
			d.addOffer(h, rung, sources...)
		}
	}
	for i := 0; i < len(d.Offers) && len(d.Offers) > 1; i++ {
		d.Offers[i].CachedAhead = h.CachedAhead(d.Offers[i].Rung)
	}
}

func offerFor(offers []Offer, rung int) (Offer, bool) {
	if i := slices.IndexFunc(offers, func(o Offer) bool { return o.Rung == rung }); i >= 0 {
		return offers[i], true
	}
	return Offer{Rung: rung, Source: FromOrigin}, false
}

// isFetch counts a neighbour's copy of the requested rung as a miss, and that of another rung as cached.
func isFetch(o Offer, requested int) bool {
	return o.Source == FromOrigin || (o.Source == FromNeighbour && o.Rung == requested)
}

// observe describes a request for a rung, with these offers.
func (d *Decision) observe(obs *agent.Observation, offers []Offer, requested int) {
	req, ledger := &d.Request, d.core.ledger
	if !d.isWatched && obs == &d.Observation {
		ledger.Watch(d.viewer.id, req.Place, d.startsSession, d.nowSec)
		d.isWatched = true
	}
	outlook := ledger.Outlook(d.viewer.id, req.Place, d.nowSec)
	*obs = agent.Observation{
		SegmentSec: req.DurationSec, Live: req.Place.Live, RequestedKbps: req.Ladder[requested].Kbps,
		LowestKbps: req.Ladder[0].Kbps, HighestKbps: req.Ladder[len(req.Ladder)-1].Kbps,
		BufferReported: req.Report.HasBuffer, RoundTripSec: req.RoundTripSec,
		Guide: d.Guide, Backhaul: d.Backhaul,
		BackhaulMbps: d.link.CarriedMbps, BackhaulPeakMbps: max(d.link.CarriedMbps, d.link.CapacityMbps),
		Reuse: outlook.Reuse, Followers: outlook.Followers, ResidenceSec: outlook.ResidenceSec, CacheFill: outlook.Fill,
		Options: obs.Options[:0],
	}
	d.viewer.Describe(obs, d.nowSec)
	// Until it has been measured, a player is taken to sustain what it asks for.
	guessMbps := d.fitted.Controls.Choice.LinkHeadroom * obs.RequestedKbps / 1e3
	d.viewer.Link.Describe(obs, d.asked.Report.ThroughputMbps, guessMbps, d.fitted.Regressors)
	d.core.Site.Describe(obs, req.Origin, d.nowSec)

	listOptions(obs, req, offers, requested)
	estimateDownloads(obs, req)
	d.placeFetches(obs)
	if obs.Options[0].Fetch && !agent.ChoosesAll(d.Policy) {
		d.weighOthers(obs)
	}
}

func listOptions(obs *agent.Observation, req *Request, offers []Offer, requested int) {
	add := func(o Offer) {
		obs.Options = append(obs.Options, agent.Option{
			Rung: o.Rung, Kbps: req.Ladder[o.Rung].Kbps, SizeBytes: o.SizeBytes, CachedAhead: o.CachedAhead,
			Fetch: isFetch(o, requested), Nearby: o.Source == FromNeighbour, Arriving: o.Arriving,
		})
	}
	own, _ := offerFor(offers, requested)
	add(own)
	for _, offer := range offers {
		if offer.Rung != requested {
			add(offer)
		}
	}
	for len(obs.Options) > agent.MaxOptions {
		furthest := len(obs.Options) - 1
		if requested-obs.Options[1].Rung > obs.Options[furthest].Rung-requested {
			furthest = 1
		}
		obs.Options = slices.Delete(obs.Options, furthest, furthest+1)
	}
}

// estimateDownloads sets each option's size and time.
func estimateDownloads(obs *agent.Observation, req *Request) {
	declaredBytes := func(o *agent.Option) float64 { return 125 * req.Ladder[o.Rung].meanKbps() * obs.SegmentSec }
	// Renditions of one segment are large or small together.
	cachedBytes, theirDeclaredBytes := 0.0, 0.0
	for i := range obs.Options {
		if o := &obs.Options[i]; !o.Fetch && o.SizeBytes > 0 {
			cachedBytes += float64(o.SizeBytes)
			theirDeclaredBytes += declaredBytes(o)
		}
	}
	complexity := 1.0
	if cachedBytes > 0 {
		complexity = cachedBytes / theirDeclaredBytes
	}
	fetchMbps := obs.OriginMbps
	if fetchMbps == 0 { // two guesses with different faults: this viewer's last segment, and everyone's slowdown
		fetchMbps = math.Sqrt(obs.MissMbps * obs.AccessMbps * math.Exp(-obs.Slowdown))
	}
	for i := range obs.Options {
		o := &obs.Options[i]
		if o.Fetch || o.SizeBytes == 0 {
			o.SizeBytes = int64(declaredBytes(o) * complexity)
		}
		o.DownloadSec = obs.RoundTripSec + secondsAt(obs.AccessMbps, o)
		switch {
		case o.Nearby:
			o.DownloadSec += req.NeighbourSecPerMB * float64(o.SizeBytes) / 1e6
		case o.Fetch:
			o.DownloadSec = obs.RoundTripSec + obs.OriginWaitSec + secondsAt(min(obs.AccessMbps, fetchMbps), o)
		}
	}
}

// secondsAt is 0 for a rate of 0, which stands for an unknown one.
func secondsAt(mbps float64, o *agent.Option) float64 {
	if mbps == 0 {
		return 0
	}
	return float64(o.SizeBytes) * 8 / 1e6 / mbps
}

// originSec returns how long the origin is expected to take, whatever the viewer's link. It is 0 if nothing is known.
func originSec(obs *agent.Observation, o *agent.Option) float64 {
	return obs.OriginWaitSec + secondsAt(obs.OriginMbps, o)
}

// placeFetches says of each fetch what it would add to the cache.
func (d *Decision) placeFetches(obs *agent.Observation) {
	links := &d.plan.Site.Links
	for i := range obs.Options {
		o := &obs.Options[i]
		if !o.Fetch {
			continue
		}
		for _, held := range obs.Options {
			switch {
			case held.Fetch && !held.Arriving:
			case held.Rung < o.Rung:
				o.BelowKbps = max(o.BelowKbps, held.Kbps)
			case held.Rung > o.Rung:
				o.AboveKbps = min(cmp.Or(o.AboveKbps, held.Kbps), held.Kbps)
			}
		}
		o.Reach = links.ShareAbove(o.Kbps)
		if o.AboveKbps > 0 {
			o.Reach -= links.ShareAbove(o.AboveKbps)
		}
	}
}

// weighOthers sets the two inputs that the stored models of the first release read. Its numbers are part of their
// format.
func (d *Decision) weighOthers(obs *agent.Observation) {
	o, links := &obs.Options[0], &d.plan.Site.Links
	if !o.Nearby {
		shareMbps := max(obs.BackhaulPeakMbps, obs.RequestedKbps/1e3) / obs.Viewers
		shares := secondsAt(shareMbps, o) / obs.SegmentSec * (1 - 1/obs.Viewers)
		obs.CongestionCost = math.Pow(shares, 0.73) * math.Pow(1-math.Exp(-obs.Slowdown), 1.15) *
			math.Pow(obs.Crowding, 2.3)
	}
	helped := links.ShareAbove(o.Kbps / 2)
	if o.AboveKbps > 0 {
		helped -= links.ShareAbove(o.AboveKbps / 2)
	}
	gain := math.Log(o.Kbps/obs.LowestKbps) + 0.45
	if o.BelowKbps > 0 {
		gain = math.Log(o.Kbps / o.BelowKbps)
	}
	obs.LaterGain = math.Pow(obs.Reuse, 0.4) * helped * gain
}

// ask has the policy pick an option. It sees the numbers as the log will have them, so that the log can be replayed.
func (d *Decision) ask(policy agent.Policy, q *Question) {
	q.Chosen = 0
	if !q.WasAsked() {
		q.Observation.Options[0].Probability = 1
		return
	}
	decisions.Round(&q.Observation)
	if chosen := policy.Choose(&q.Observation); chosen > 0 && chosen < len(q.Observation.Options) {
		q.Chosen = chosen
	}
}
