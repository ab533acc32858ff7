// @ts-check
// The admin routes and what they return.

/**
 * @typedef {{end: string, seconds: number, hits: number, virtual: number, fetches: number, served_bytes: number,
 *   backhaul_bytes: number,
 *   kbps_sum: number, stall_s_sum: number, qoe_sum: number, incomplete: number, delivered_s: number, delivered_kbit:
 *   number, sent_bytes: number,
 *   origin_errors: number, server_errors: number, refusals: number, successes: number}} Point
 * @typedef {{kind: string, urgent: boolean, text: string, advice?: string}} Problem
 * @typedef {{version: string, policy: string, configured_policy: string, model: string, shadow: boolean,
 *   capacity_bytes: number,
 *   used_bytes: number, pinned_bytes: number, watching: number, objects: number, dropped_decisions: number, prefetch:
 *   Prefetch, trial?: {text: string},
 *   backhaul: Backhaul, device_test: DeviceTest}} Status
 * @typedef {{kinds: Record<string, {passed: number, failed: number, undecided: number}>, helpable_share: number, gain:
 *   number}} DeviceTest
 * @typedef {{capacity_mbps: number, carried_mbps: number, round_trip_s: number, queue_s: number, loss: number,
 *   busy_share: number,
 *   shared: boolean, connections: number, fetches: number, origins: {wait_s: number}[]}} Backhaul
 * @typedef {{mode: string, fetched_bytes: number, used_bytes: number, wasted_bytes: number, episodes: number,
 *   neighbours: number, neighbour_bytes: number}} Prefetch
 * @typedef {{kbps: number, fetch: boolean, probability: number}} Option
 * @typedef {{id: number, time: string, viewer: string, title: string, position_s: number, action: string,
 *   requested_kbps: number, served_kbps: number,
 *   buffer_s: number, note?: string, reason?: string, policy?: string, steering?: {target_kbps: number}, observation?:
 *   {options: Option[]}, device?: string, outcome: {qoe: number, complete: boolean}}} Decision
 * @typedef {{key: string, segments: number, viewers: number, would_substitute: number, would_steer: number,
 *   sparable_bytes: number, mean_kbps: number, stall_s: number,
 *   qoe: number, qoe_ci95: number}} Group
 * @typedef {{kbps: number, switchable: boolean, checked: boolean, reason?: string, segments: number, cached_segments:
 *   number, coverage: number[]}} Rendition
 * @typedef {{name: string, live: boolean, sets: {name: string, renditions: Rendition[]}[]}} Title
 * @typedef {{name: string, viewings: number, watching: number, planned_kbps: number[], listed_kbps: number[], why:
 *   string}} TitlePlan
 * @typedef {{name: string, pinned: boolean, objects: number, missing: number, size_bytes: number, outdated: boolean,
 *   last_read?: string, warnings?: string[]}} Preloaded
 * @typedef {{name: string, kbps: number, missing_bytes?: number, fetched_bytes?: number, watched?: boolean, skipped?:
 *   string}} Filled
 * @typedef {{on: boolean, state: string, budget_bytes: number, spent_bytes: number, gain_qoe: number, missing_bytes:
 *   number, filled_bytes: number,
 *   watched_bytes: number, filled: Filled[], next: Filled[], skipped: Filled[]}} Fill
 * @typedef {{capacity_mbps: number, viewers: number, price_per_mbps: number, summary: string, titles: TitlePlan[]}}
 *   Plan
 */

const patienceMs = 8000; // a hung edge must not look well

/** @template T @param {string} route @param {Record<string, string>} query @returns {Promise<T>} */
export async function get(route, query = {}) {
  // A page opened with a password in its address may not fetch relative to that.
  const response = await fetch(`${location.origin}${location.pathname}api/v1/${route}?${new URLSearchParams(query)}`, {
    signal: AbortSignal.timeout(patienceMs),
  });
  const body = await response.json();
  if (!response.ok) throw new Error(body.error);
  return body;
}
