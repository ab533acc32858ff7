// @ts-check
// The figures of the whole edge.
/** @import {Group, Point, Problem, Status, Title} from "./api.js" */
/** @import {Figure, Series} from "./chart.js" */
import { chart } from "./chart.js";
import { el, empty, find, link, percent, size, swap, table, tile } from "./dom.js";

/** @param {Point} p @returns {number} */
const segments = (p) => p.hits + p.virtual + p.fetches;

/** @param {Status} status @param {Point[]} points @returns {void} */
export function showTiles(status, points) {
  const chips = [el("span", "chip virtual", `policy ${status.policy}`)];
  if (status.model) chips.push(el("span", "chip", `model ${status.model}`));
  if (status.shadow) chips.push(el("span", "chip plain", "shadow mode"));
  if (status.trial) chips.push(el("span", "chip plain", "trial by periods"));
  if (status.prefetch.mode !== "off") chips.push(el("span", "chip", `prefetch ${status.prefetch.mode}`));
  if (status.prefetch.neighbours) chips.push(el("span", "chip", `${status.prefetch.neighbours} neighbours`));
  find("#chips").replaceChildren(...chips);

  /** @param {(p: Point) => number} of @returns {number} */
  const sum = (of) => points.reduce((total, p) => total + of(p), 0);
  const count = sum(segments),
    deliveredSec = sum((p) => p.delivered_s),
    stallSec = sum((p) => p.stall_s_sum);
  const sentBytes = sum((p) => p.sent_bytes),
    backhaulBytes = sum((p) => p.backhaul_bytes);
  const { fetched_bytes: fetched, used_bytes: used, wasted_bytes: wasted, episodes } = status.prefetch;
  find("#tiles").replaceChildren(
    tile("watching", "", "Watching now", String(status.watching), status.watching === 1 ? "viewer" : "viewers"),
    tile(
      "bitrate",
      "",
      "Bitrate",
      deliveredSec ? `${(sum((p) => p.delivered_kbit) / deliveredSec).toFixed(0)} kbit/s` : "–",
      count ? `on average; QoE ${(sum((p) => p.qoe_sum) / count).toFixed(2)}` : "no video in this time",
    ),
    tile(
      "stalls",
      hasStalls(points) ? "bad" : "",
      "Stalled, by estimate",
      deliveredSec ? `${((100 * stallSec) / (deliveredSec + stallSec)).toFixed(1)}%` : "–",
      "of the viewing time",
    ),
    sparedTile(sentBytes, backhaulBytes, sum((p) => p.successes) >= sum((p) => p.refusals + p.server_errors)),
    tile(
      "answers",
      "virtual",
      "Virtual hits",
      count ? percent(sum((p) => p.virtual) / count) : "–",
      count ? `of ${count} segments; ${percent(sum((p) => p.hits) / count)} real hits` : "no segments",
    ),
    tile(
      "cache",
      "",
      "Cache now",
      size(status.used_bytes),
      `of ${size(status.capacity_bytes)}${status.pinned_bytes ? `; ${size(status.pinned_bytes)} pinned` : ""}`,
    ),
    fetched
      ? tile(
          "prefetch",
          "plain",
          "Prefetch used since the start",
          percent(used / fetched),
          `of ${size(fetched)}, ${percent(wasted / fetched)} wasted${episodes ? `, ${episodes} episodes` : ""}`,
        )
      : "",
  );
}

/** @param {number} sentBytes @param {number} fetchedBytes @param {boolean} mostlyServed @returns {HTMLElement} */
function sparedTile(sentBytes, fetchedBytes, mostlyServed) {
  const note = `${size(sentBytes)} sent, ${size(fetchedBytes)} fetched`;
  if (fetchedBytes > 1.005 * sentBytes)
    return tile("spared", "fetch", "Fetched beyond what was sent", size(fetchedBytes - sentBytes), note);
  const share = mostlyServed && sentBytes ? percent(Math.max(0, 1 - fetchedBytes / sentBytes)) : "–";
  return tile("spared", "hit", "Backhaul spared", share, note);
}

/** @param {Point[]} points @returns {boolean} whether viewers stalled for over a hundredth of their time */
function hasStalls(points) {
  const stallSec = points.reduce((total, p) => total + p.stall_s_sum, 0);
  return stallSec > 0.01 * points.reduce((total, p) => total + p.delivered_s + p.stall_s_sum, 0);
}

/** @param {Problem[]} problems @param {Point[]} points of the time that is shown @returns {void} */
export function showProblems(problems, points) {
  const lines = problems.map((p) => el("p", p.urgent ? "bad" : "fetch", el("b", "", p.text), ` ${p.advice ?? ""}`));
  const noFault =
    " In the last five minutes no origin has failed, no viewer has had a server error, and all video could be cached.";
  const fine = hasStalls(points)
    ? el("p", "fetch", el("b", "", "Viewers have stalled in the time that is shown."), noFault)
    : el("p", "hit", el("b", "", "Nothing is wrong."), noFault);
  const box = find("#problems"),
    shown = lines.length ? lines : [fine];
  // A screen reader would repeat lines that are put in again.
  if (box.textContent !== shown.map((line) => line.textContent).join("")) box.replaceChildren(...shown);
}

/** @param {Point[]} points @returns {Point[]} with an empty one at each end of a time in which the edge did not run */
function withGaps(points) {
  const longestSec = Math.max(...points.map((p) => p.seconds));
  return points.flatMap((p, i) => {
    const startMs = Date.parse(p.end) - 1e3 * p.seconds;
    if (i === 0 || startMs - Date.parse(points[i - 1].end) < 1e3 * longestSec) return [p];
    const nothing = /** @type {Point} */ ({
      ...Object.fromEntries(Object.keys(p).map((name) => [name, 0])),
      seconds: 1,
    });
    return [{ ...nothing, end: points[i - 1].end }, { ...nothing, end: new Date(startMs).toISOString() }, p];
  });
}

/** @param {Point[]} all @returns {void} */
export function showCharts(all) {
  const points = withGaps(all);
  /** @param {string} name @param {string} tone @param {(p: Point) => number} of @returns {Series} */
  const series = (name, tone, of) => ({ name, tone, values: points.map(of) });
  /** @type {Record<string, Omit<Figure, "timesMs">>} */
  const figures = {
    traffic: {
      series: [
        series("over the backhaul", "fetch", (p) => (p.backhaul_bytes * 8e-6) / p.seconds),
        series("to viewers", "plain", (p) => (p.sent_bytes * 8e-6) / p.seconds),
      ],
    },
    errors: {
      leastTop: 3,
      series: [
        { ...series("failed fetches", "soft", (p) => (60 * p.origin_errors) / p.seconds), dashed: true },
        series("5xx to viewers", "bad", (p) => (60 * p.server_errors) / p.seconds),
      ],
    },
    bitrate: { legend: false, series: [series("bitrate", "plain", (p) => p.delivered_kbit / p.delivered_s)] },
    stalls: {
      legend: false,
      leastTop: 3,
      series: [series("stalls", "bad", (p) => (100 * p.stall_s_sum) / (p.delivered_s + p.stall_s_sum))],
    },
    answers: {
      stacked: true,
      series: [
        series("real hit", "hit", (p) => p.hits / p.seconds),
        series("virtual hit", "virtual", (p) => p.virtual / p.seconds),
        series("fetch", "fetch", (p) => p.fetches / p.seconds),
      ],
    },
    qoe: { legend: false, leastTop: 0.5, series: [series("QoE", "virtual", (p) => p.qoe_sum / segments(p))] },
  };
  const quiet = !points.some(
    (p) => segments(p) + p.backhaul_bytes + p.sent_bytes + p.origin_errors + p.server_errors > 0,
  );
  for (const [id, figure] of Object.entries(figures)) {
    const box = find(`#${id}`);
    box.replaceChildren(
      quiet || points.length < 2
        ? empty(
            quiet
              ? "Nothing was asked for in this time."
              : "The edge has not run for long enough; choose a shorter time.",
          )
        : chart({ ...figure, heightPx: 120, timesMs: points.map((p) => Date.parse(p.end)) }, box.clientWidth),
    );
  }
}

/** @param {Group[]} groups keyed "requested > served" @returns {void} */
export function showMatrix(groups) {
  const mostRungs = 10;
  /** @type {Map<string, number>} */
  const uses = new Map();
  for (const g of groups) for (const kbps of g.key.split(" > ")) uses.set(kbps, (uses.get(kbps) ?? 0) + g.segments);
  const rungs = [...uses]
    .sort((a, b) => b[1] - a[1])
    .slice(0, mostRungs)
    .map(([kbps]) => kbps)
    .sort((a, b) => Number(a) - Number(b));
  const most = Math.max(...groups.map((g) => g.segments));
  const rows = rungs.map((asked) =>
    el(
      "tr",
      "",
      el("th", "", asked),
      ...rungs.map((served) => {
        const count = groups.find((g) => g.key === `${asked} > ${served}`)?.segments;
        if (!count) return el("td", "");
        const cell = el("td", asked === served ? "plain" : "virtual", String(count));
        cell.style.setProperty("--share", percent(0.15 + 0.45 * Math.sqrt(count / most)));
        return cell;
      }),
    ),
  );
  find("#matrix").replaceChildren(
    ...(rungs.length === 0
      ? [empty("No video in this time.")]
      : [
          el("table", "", el("tr", "", el("th", ""), ...rungs.map((kbps) => el("th", "", kbps))), ...rows),
          el(
            "p",
            "legend",
            "Rows were requested, columns served.",
            el("span", "plain", "exact"),
            el("span", "virtual", "another rendition, cached or fetched"),
          ),
        ]),
  );
}

/** @param {Group[]} groups @param {Status} status @param {string} scope @returns {void} */
export function showGroups(groups, status, scope) {
  find("#groups").hidden = !status.shadow && !status.trial;
  const names = status.shadow
    ? { shadow: "Shadow mode" }
    : { policy: "With the policy", control: "Control: exact bytes" };
  const sides = Object.keys(names).map((key) => groups.find((g) => g.key === key));
  /** @param {string} name @param {(g: Group) => string} of @returns {(HTMLElement | string)[]} */
  const row = (name, of) => [el("span", "soft", name), ...sides.map((g) => (g ? of(g) : "–"))];
  find("#groups small").textContent = scope;
  find("#groups div").replaceChildren(
    table(
      ["", ...Object.values(names)],
      [
        row("Viewers", (g) => String(g.viewers)),
        row("Segments", (g) => String(g.segments)),
        row("Bitrate", (g) => `${g.mean_kbps.toFixed(0)} kbit/s`),
        row("Stall a segment", (g) => `${g.stall_s.toFixed(3)} s`),
        row("QoE, 95% interval", (g) => `${g.qoe.toFixed(2)} ± ${g.qoe_ci95.toFixed(2)}`),
        ...(status.shadow
          ? [
              row("Would have spared", (g) => `${g.would_substitute} fetches, ${size(g.sparable_bytes)} net`),
              row("Would have steered", (g) => `${g.would_steer} segments`),
            ]
          : []),
      ],
    ),
  );
  find("#groups p").textContent = status.shadow
    ? "Every viewer gets exact bytes, and the policy's choices are only logged."
    : (status.trial?.text ?? "");
}

/** @param {Title[]} titles @param {(title: string) => void} onPick @returns {void} */
export function showTitles(titles, onPick) {
  const mostSets = 3;
  const cards = titles
    .toSorted((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }))
    .map((title) => {
      const renditions = title.sets.slice(0, mostSets).flatMap((set) => set.renditions.toReversed());
      const switchable = renditions.some((r) => r.switchable);
      const rows = renditions.map((r) =>
        el(
          "div",
          "rendition",
          el("span", "soft", r.kbps ? `${r.kbps.toFixed(0)} kbit/s` : "file"),
          el(
            "div",
            "strip hit",
            ...r.coverage.map((share) => {
              const bin = el("i", "");
              bin.style.opacity = String(share);
              return bin;
            }),
          ),
          el("span", "soft", r.segments ? percent(r.cached_segments / r.segments) : "–"),
          r.reason && r.checked ? el("span", "soft", r.reason) : "",
        ),
      );
      return el(
        "div",
        "",
        el(
          "h3",
          "",
          link(title.name, () => onPick(title.name)),
          " ",
          el(
            "span",
            switchable ? "chip virtual" : "chip",
            switchable
              ? "takes virtual hits"
              : renditions.some((r) => r.checked)
                ? "exact bytes only"
                : "not checked yet",
          ),
          title.live ? el("span", "chip bad", "live") : "",
        ),
        ...rows,
      );
    });
  swap(
    find("#titles"),
    false,
    ...(cards.length ? cards : [empty("A title appears when a player loads its manifest through the edge.")]),
  );
}
