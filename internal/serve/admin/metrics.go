package admin

import (
	"net/http"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/nearhit/nearhit/internal/serve/pipeline"
)

// No label takes its values from a request, so the number of series is fixed.
func (b *Backend) metricsHandler() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), prometheus.CollectorFunc(b.collect))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
}

func (b *Backend) collect(out chan<- prometheus.Metric) {
	s := b.Status()
	put := func(kind prometheus.ValueType, name, help string, value float64, labels prometheus.Labels) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("nearhit_"+name, help, nil, labels), kind, value)
	}
	gauge := func(name, help string, value float64) { put(prometheus.GaugeValue, name, help, value, nil) }
	counter := func(name, help string, value float64) { put(prometheus.CounterValue, name+"_total", help, value, nil) }
	counters := func(name, help, label string, values map[string]int64) {
		for key, value := range values {
			put(prometheus.CounterValue, name+"_total", help, float64(value), prometheus.Labels{label: key})
		}
	}
	put(prometheus.GaugeValue, "info", "The running version, policy and model.", 1, prometheus.Labels{
		"version": s.Version,
		"policy":  s.Policy,
		"model":   s.Model,
	})
	gauge("cache_capacity_bytes", "The limit on stored bytes.", float64(s.CapacityBytes))
	gauge("cache_used_bytes", "Stored bytes.", float64(s.UsedBytes))
	gauge("cache_pinned_bytes", "Stored bytes that are pinned.", float64(s.PinnedBytes))
	gauge("cache_memory_bytes", "Bytes of hot objects that are also in memory.", float64(s.MemoryBytes))
	gauge("cache_objects", "Stored objects.", float64(s.Objects))
	gauge("viewers", "Viewers who have asked for video in the last 20 to 40 seconds.", float64(s.Watching))
	gauge("relayed", "Uploads, WebSockets and streams of events that are under way.", float64(s.Relayed))
	gauge("connections", "Open connections of viewers.", float64(s.Connections))
	gauge("video_qoe_sum", "Estimated QoE, summed over video segments. It can fall.", s.Video.QoE)
	counters("responses", "Responses, by class of status.", "class", s.Responses)
	counters("cache_lookups", "Responses that did and did not need the origin.", "result", map[string]int64{
		"hit":  s.CacheHits,
		"miss": s.CacheMisses,
	})
	counters("not_stored",
		"Responses that could not be cached. By reason, the setting to look at is: set-cookie, --ignore-set-cookie; "+
			"private, --ignore-cache-control; "+
			"no-lifetime, --default-ttl-path; authorization, --origin-header; token, --ignore-param; "+
			"too-large, --max-object-size; disk, --data; status, --follow-redirects.", "reason", s.NotStored)
	counters("video_segments", "Video segments, by how they were answered.", "action", map[string]int64{
		"hit":     s.Video.Hits,
		"virtual": s.Video.Virtual,
		"fetch":   s.Video.Fetches,
	})
	counter("video_steered", "Video segments at which the player was led to a rung.", float64(s.Video.Steered))
	link := s.Backhaul
	gauge("backhaul_carried_bits_per_second",
		"What the edge has lately received from its origins.", 1e6*link.CarriedMbps)
	gauge("backhaul_round_trip_seconds", "The round trip to the origins, without a queue.", link.RoundTripSec)
	gauge("backhaul_queue_seconds", "The delay beyond that round trip.", link.QueueSec)
	gauge("backhaul_loss_ratio", "The share of packets from the origins that are lost.", link.LossShare)
	gauge("backhaul_busy_ratio", "The share of the last 20 seconds for which the edge kept the backhaul full.",
		link.BusyShare)
	gauge("backhaul_shared", "Whether other traffic holds a long queue on the backhaul.", indicator(link.Shared))
	gauge("backhaul_connections", "Connections to the origins that carry a request.", float64(link.Connections))
	plan := b.Plan(0)
	gauge("plan_capacity_bits_per_second",
		"What the backhaul is taken to carry; 0 while that is unknown.", 1e6*plan.CapacityMbps)
	gauge("plan_price", "What a Mbit/s of the backhaul costs other viewers, in QoE; 0 while there is room.",
		plan.PricePerMbps)
	for base, up := range s.OriginsUp {
		put(prometheus.GaugeValue, "origin_up", "Whether an origin has answered since it last failed.", indicator(up),
			prometheus.Labels{"origin": base})
	}
	problems := map[[2]string]float64{{"any", "true"}: 0, {"any", "false"}: 0}
	for _, p := range b.Problems() {
		problems[[2]string{p.Kind, strconv.FormatBool(p.Urgent)}]++
		problems[[2]string{"any", strconv.FormatBool(p.Urgent)}]++
	}
	for labels, count := range problems {
		put(prometheus.GaugeValue, "problems", "What the dashboard shows as wrong, by kind; the kind any has the sum.",
			count, prometheus.Labels{"kind": labels[0], "urgent": labels[1]})
	}
	if !s.CertificateExpires.IsZero() {
		gauge("certificate_expiry_timestamp_seconds",
			"When the default certificate expires.", float64(s.CertificateExpires.Unix()))
	}
	out <- b.durations()
	counter("video_incomplete", "Video segments that failed or were abandoned.", float64(s.Video.Incomplete))
	counter("video_stall_seconds", "Estimated stalls.", s.Video.StallSec)
	counter("video_kbps", "Served bitrates, summed over video segments.", s.Video.Kbps)
	counter("sent_bytes", "Bytes of responses with a body.", float64(s.SentBytes))
	counter("origin_bytes", "Body bytes received from origins.", float64(s.OriginBytes))
	counter("origin_errors", "Fetches that got no answer, a server error or only part of a body.",
		float64(s.OriginErrors))
	counter("fill_bytes", "Bytes fetched by filling.", float64(s.FilledBytes))
	counter("prefetch_fetched_bytes", "Bytes prefetched.", float64(s.Prefetch.FetchedBytes))
	counter("prefetch_used_bytes", "Prefetched bytes that a viewer then asked for.", float64(s.Prefetch.UsedBytes))
	counter("prefetch_wasted_bytes", "Prefetched bytes that nobody asked for in time.", float64(s.Prefetch.WastedBytes))
	counter("series_episodes", "Episodes prefetched.", float64(s.Prefetch.Episodes))
	counter("series_lessons", "Steps between episodes that the learner has seen.", float64(s.Prefetch.SeriesLessons))
	gauge("series_forecast_load", "This hour's expected load on the origin, as a share of the backhaul.",
		s.Prefetch.ForecastLoad)
	gauge("fleet_neighbours", "Other edges that are alive.", float64(s.Prefetch.Neighbours))
	counter("evictions", "Objects evicted.", float64(s.Evictions))
	counter("damaged_files", "Cached files dropped because they failed their checksum.", float64(s.DamagedFiles))
	counter("access_lines_dropped", "Lines that the access log could not write in time.", float64(s.DroppedAccessLines))
	counter("decisions_dropped", "Decisions that the log could not write in time.", float64(s.DroppedDecisions))
}

func (b *Backend) durations() prometheus.Metric {
	count, upTo := uint64(0), map[float64]uint64{}
	for i := range b.Counters.ByDuration {
		count += uint64(b.Counters.ByDuration[i].Load())
		if i < len(pipeline.DurationBounds) {
			upTo[pipeline.DurationBounds[i].Seconds()] = count
		}
	}
	description := prometheus.NewDesc("nearhit_response_seconds",
		"From a request to its last byte being handed to the network, with any pacing.", nil, nil)
	return prometheus.MustNewConstHistogram(description, count, float64(b.Counters.DurationNS.Load())/1e9, upTo)
}

func indicator(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}
