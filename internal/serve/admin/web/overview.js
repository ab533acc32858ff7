// @ts-check
// The figures of the whole edge.
/** @import {Group, Point, Status, Title} from "./api.js" */
/** @import {Figure} from "./chart.js" */
import { chart } from "./chart.js";
import { el, empty, find, link, percent, size, table } from "./dom.js";

/** @param {Point} p @returns {number} */
const segments = (p) => p.hits + p.virtual + p.fetches;

/** @param {Status} status @param {Point[]} points @returns {void} */
export function showTiles(status, points) {
  const chips = [el("span", "chip virtual", `policy ${status.policy}`)];
  if (status.model) chips.push(el("span", "chip", `model ${status.model}`));
  if (status.shadow) chips.push(el("span", "chip plain", "shadow mode"));
  if (status.split < 1) chips.push(el("span", "chip plain", `${percent(status.split)} of viewers`));
  if (status.prefetch.mode !== "off") chips.push(el("span", "chip", `prefetch ${status.prefetch.mode}`));
  if (status.prefetch.neighbours) chips.push(el("span", "chip", `${status.prefetch.neighbours} neighbours`));
  if (status.policy !== status.configured_policy) chips.push(el("span", "chip bad", `the guard fell back from ${status.configured_policy}`));
  if (status.dropped_decisions) chips.push(el("span", "chip bad", `${status.dropped_decisions} decisions not logged`));
  find("#chips").replaceChildren(...chips);

  /** @param {(p: Point) => number} of @returns {number} */
  const sum = (of) => points.reduce((total, p) => total + of(p), 0);
  const count = sum(segments);
  /** @param {(p: Point) => number} of @param {(mean: number) => string} format @returns {string} */
  const mean = (of, format) => (count ? format(sum(of) / count) : "–");
  /** @param {string} tone @param {string} name @param {string} value @param {string} note @returns {HTMLElement} */
  const tile = (tone, name, value, note) => el("div", `tile ${tone}`, el("span", "", name), el("b", "", value), el("span", "", note));
  const { fetched_bytes: fetched, used_bytes: used, wasted_bytes: wasted, episodes } = status.prefetch;
  find("#tiles").replaceChildren(
    tile("hit", "Real hits", mean((p) => p.hits, percent), `of ${count} segments`),
    tile("virtual", "Virtual hits", mean((p) => p.virtual, percent), "another cached rendition"),
    tile("fetch", "Backhaul", `${(sum((p) => p.backhaul_bytes) * 8e-6 / Math.max(1, sum((p) => p.seconds))).toFixed(1)}`, "Mbit/s from origins"),
    tile("", "Estimated QoE", mean((p) => p.qoe_sum, (v) => v.toFixed(2)), mean((p) => p.kbps_sum, (v) => `at ${v.toFixed(0)} kbit/s`)),
    tile("", "Estimated stalls", mean((p) => p.stall_s_sum, (v) => `${v.toFixed(3)} s`), "per segment"),
    tile("", "Cache", size(status.used_bytes), `of ${size(status.capacity_bytes)}, ${status.objects} objects`),
    fetched ? tile("plain", "Prefetch used", percent(used / fetched), `of ${size(fetched)}, ${percent(wasted / fetched)} wasted${episodes ? `, ${episodes} episodes` : ""}`) : "");
}

/** @param {Point[]} points @returns {void} */
export function showCharts(points) {
  /** @param {string} name @param {string} tone @param {(p: Point) => number} of */
  const series = (name, tone, of) => ({ name, tone, values: points.map(of) });
  /** @type {Record<string, Omit<Figure, "timesMs">>} */
  const figures = {
    answers: { stacked: true, series: [
      series("real hit", "hit", (p) => p.hits / p.seconds), series("virtual hit", "virtual", (p) => p.virtual / p.seconds), series("fetch", "fetch", (p) => p.fetches / p.seconds)] },
    traffic: { series: [
      series("video to viewers", "plain", (p) => p.served_bytes * 8e-6 / p.seconds), series("backhaul", "fetch", (p) => p.backhaul_bytes * 8e-6 / p.seconds)] },
    qoe: { legend: false, leastTop: 0.5, series: [series("QoE", "virtual", (p) => p.qoe_sum / segments(p))] },
    stalls: { legend: false, leastTop: 0.1, series: [series("stalls", "bad", (p) => p.stall_s_sum / segments(p))] },
  };
  const quiet = points.length < 2 || !points.some((p) => segments(p) + p.backhaul_bytes > 0);
  for (const [id, figure] of Object.entries(figures)) {
    const box = find(`#${id}`);
    box.replaceChildren(quiet ? empty("No video in this time.") : chart({ ...figure, timesMs: points.map((p) => Date.parse(p.end)) }, box.clientWidth));
  }
}

/** @param {Group[]} groups keyed "requested > served" @returns {void} */
export function showMatrix(groups) {
  const mostRungs = 10;
  /** @type {Map<string, number>} */
  const uses = new Map();
  for (const g of groups) for (const kbps of g.key.split(" > ")) uses.set(kbps, (uses.get(kbps) ?? 0) + g.segments);
  const rungs = [...uses].sort((a, b) => b[1] - a[1]).slice(0, mostRungs).map(([kbps]) => kbps).sort((a, b) => Number(a) - Number(b));
  const most = Math.max(...groups.map((g) => g.segments));
  const rows = rungs.map((asked) => el("tr", "", el("th", "", asked), ...rungs.map((served) => {
    const count = groups.find((g) => g.key === `${asked} > ${served}`)?.segments;
    if (!count) return el("td", "");
    const cell = el("td", asked === served ? "plain" : "virtual", String(count));
    cell.style.setProperty("--share", percent(0.15 + 0.45 * Math.sqrt(count / most)));
    return cell;
  })));
  find("#matrix").replaceChildren(...(rungs.length === 0 ? [empty("No video in this time.")] : [
    el("table", "", el("tr", "", el("th", ""), ...rungs.map((kbps) => el("th", "", kbps))), ...rows),
    el("p", "legend", "Rows were requested, columns served.", el("span", "plain", "exact"), el("span", "virtual", "another rendition, cached or fetched"))]));
}

/** @param {Group[]} all @returns {void} */
export function showGroups(all) {
  const groups = all.filter((g) => g.key);
  find("#groups").hidden = groups.length === 0;
  find("#groups div").replaceChildren(table(
    ["Group", "Viewers", "Segments", "QoE, 95% interval", "kbit/s", "Stall s", "Would substitute"],
    groups.map((g) => [g.key, String(g.viewers), String(g.segments), `${g.qoe.toFixed(2)} ± ${g.qoe_ci95.toFixed(2)}`, g.mean_kbps.toFixed(0), g.stall_s.toFixed(3),
      g.key === "shadow" ? `${g.would_substitute} fetches, ${size(g.sparable_bytes)}` : "–"])));
}

/** @param {Title[]} titles @param {(title: string) => void} onPick @returns {void} */
export function showTitles(titles, onPick) {
  const mostSets = 3;
  const cards = titles.map((title) => {
    const renditions = title.sets.slice(0, mostSets).flatMap((set) => set.renditions.toReversed());
    const switchable = renditions.some((r) => r.switchable);
    const rows = renditions.map((r) => el("div", "rendition",
      el("span", "soft", `${r.kbps.toFixed(0)} kbit/s`),
      el("div", "strip hit", ...r.coverage.map((share) => {
        const bin = el("i", "");
        bin.style.opacity = String(share);
        return bin;
      })),
      el("span", "soft", r.segments ? percent(r.cached_segments / r.segments) : "–"),
      r.reason && (r.cached_segments || !switchable) ? el("span", "soft", r.reason) : ""));
    return el("div", "", el("h3", "", link(title.name, () => onPick(title.name)), " ",
      el("span", switchable ? "chip virtual" : "chip", switchable ? "takes virtual hits" : "exact bytes only"), title.live ? el("span", "chip bad", "live") : ""), ...rows);
  });
  find("#titles").replaceChildren(...(cards.length ? cards : [empty("A title appears when a player loads its manifest through the edge.")]));
}
