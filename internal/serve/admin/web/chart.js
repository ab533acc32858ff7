// @ts-check
// Draws figures over time.
import { clock, dayAndTime, el, svg } from "./dom.js";

/**
 * @typedef {{name: string, tone: string, values: number[], steps?: boolean, dashed?: boolean}} Series A value that is
 *   NaN is left out.
 * @typedef {{timeMs: number, value: number, tone: string, label: string, onClick: () => void}} Dot
 * @typedef {{timesMs: number[], series: Series[], stacked?: boolean, dots?: Dot[], heightPx?: number, leastTop?:
 *   number, legend?: boolean}} Figure
 */

const margin = { left: 44, right: 8, top: 8, bottom: 20 };

/** @param {number} span @returns {number} a round step that cuts span into about three */
function roundStep(span) {
  const power = 10 ** Math.floor(Math.log10(span / 3));
  return power * ([1, 2, 5].find((factor) => factor * power >= span / 3.5) ?? 10);
}

/** @param {Figure} figure @param {number} widthPx @returns {HTMLElement} */
export function chart(
  { timesMs, series, stacked = false, dots = [], heightPx = 140, leastTop = 1, legend = true },
  widthPx,
) {
  const tops = series.map((s, n) =>
    s.values.map((v, i) => (stacked ? series.slice(0, n + 1).reduce((sum, below) => sum + below.values[i], 0) : v)),
  );
  const known = tops.flat().filter(Number.isFinite);
  const step = roundStep(Math.max(leastTop, ...known) - Math.min(0, ...known));
  const low = step * Math.floor(Math.min(0, ...known) / step);
  const high = step * Math.ceil(Math.max(leastTop, ...known) / step);
  const firstMs = timesMs[0],
    spanMs = Math.max(1, timesMs[timesMs.length - 1] - firstMs);
  /** @param {number} timeMs @returns {number} */
  const x = (timeMs) => margin.left + ((widthPx - margin.left - margin.right) * (timeMs - firstMs)) / spanMs;
  /** @param {number} value @returns {number} */
  const y = (value) => margin.top + ((heightPx - margin.top - margin.bottom) * (high - value)) / (high - low);

  const picture = svg("svg", {
    width: widthPx,
    height: heightPx,
    role: "img",
    "aria-label": series.map((s) => s.name).join(", "),
  });
  for (let value = low; value <= high + step / 2; value += step) {
    picture.append(
      svg("line", { class: "rule", x1: margin.left, x2: widthPx - margin.right, y1: y(value), y2: y(value) }),
      svg("text", { x: margin.left - 6, y: y(value) + 4, "text-anchor": "end" }, String(Number(value.toFixed(4)))),
    );
  }
  ["start", "middle", "end"].forEach((anchor, i) => {
    const timeMs = firstMs + (spanMs * i) / 2;
    picture.append(
      svg(
        "text",
        { x: x(timeMs), y: heightPx - 4, "text-anchor": anchor },
        (spanMs > 6 * 3600e3 ? dayAndTime : clock)(timeMs),
      ),
    );
  });
  for (const [n, s] of [...series.entries()].reverse()) {
    const points = tops[n].map((value, i) => [x(timesMs[i]), y(value)]).filter(([, py]) => Number.isFinite(py));
    if (points.length === 0) continue;
    const line = points
      .map(([px, py], i) => (i === 0 ? `M${px} ${py}` : s.steps ? `H${px}V${py}` : `L${px} ${py}`))
      .join("");
    // A line breaks where nothing is known. Each piece begins with a dot, so that a lone value shows.
    const broken = tops[n]
      .map((value, i) =>
        Number.isFinite(value) ? `${Number.isFinite(tops[n][i - 1]) ? "L" : "M"}${x(timesMs[i])} ${y(value)}h0` : "",
      )
      .join("");
    const floor =
      stacked && n > 0
        ? tops[n - 1]
            .map((value, i) => `L${x(timesMs[i])} ${y(value)}`)
            .reverse()
            .join("")
        : `V${y(0)}H${points[0][0]}`;
    if (!s.steps && points.length === timesMs.length)
      picture.append(svg("path", { class: `${stacked ? "area" : "wash"} ${s.tone}`, d: `${line}${floor}Z` }));
    if (!stacked)
      picture.append(
        svg("path", { class: `stroke ${s.tone}${s.dashed ? " dashed" : ""}`, d: s.steps ? line : broken }),
      );
  }
  for (const dot of dots) {
    const mark = svg(
      "circle",
      { class: `dot ${dot.tone}`, cx: x(dot.timeMs), cy: y(dot.value), r: 5, tabindex: 0, role: "button" },
      svg("title", {}, dot.label),
    );
    mark.addEventListener("click", dot.onClick);
    mark.addEventListener("keydown", (event) => event.key === "Enter" && dot.onClick());
    picture.append(mark);
  }
  return el("div", "", picture, legend ? el("p", "legend", ...series.map((s) => el("span", s.tone, s.name))) : "");
}
