// @ts-check
// What is fetched while the backhaul is idle.
/** @import {Fill} from "./api.js" */
import { el, empty, find, percent, size, table } from "./dom.js";

/** @param {Fill} fill @returns {void} */
export function showFill(fill) {
  const leastGain = 0.02;
  find("#fill-section").hidden = !fill.on && fill.gain_qoe < leastGain;
  find("#fill-state").textContent = fill.on ? fill.state + (fill.budget_bytes ? `; ${size(fill.spent_bytes)} of ${size(fill.budget_bytes)} spent` : "") : "off";
  const summary = fill.on
    ? `In the last 24 hours, ${size(fill.filled_bytes)} was filled, ${percent(fill.watched_bytes / Math.max(1, fill.filled_bytes))} of it in titles that have been watched since.`
    : `With --fill idle, fetching ${size(fill.missing_bytes)} in idle hours would raise the bitrate by roughly ${percent(Math.expm1(fill.gain_qoe))}.`;
  const rows = [
    ...fill.filled.map((t) => [t.name, t.watched ? "filled and watched" : "filled", t.kbps.toFixed(0), size(t.fetched_bytes ?? 0)]),
    ...fill.next.map((t) => [t.name, "next", t.kbps.toFixed(0), size(t.missing_bytes ?? 0)]),
    ...fill.skipped.map((t) => [t.name, el("span", "soft", `skipped: ${t.skipped}`), "", ""])];
  find("#fill").replaceChildren(empty(summary), ...(rows.length > 0 ? [table(["Title", "State", "Up to kbit/s", "Bytes"], rows)] : []));
}
