// @ts-check
// What is fetched while the backhaul is idle.
/** @import {Fill} from "./api.js" */
import { empty, find, name, percent, prose, size, table } from "./dom.js";

/** @param {Fill} fill @returns {void} */
export function showFill(fill) {
  const leastGain = 0.02;
  find("#fill-section").hidden = !fill.on && fill.gain_qoe < leastGain;
  find("#fill-state").textContent = fill.on
    ? fill.state + (fill.budget_bytes ? `; ${size(fill.spent_bytes)} of ${size(fill.budget_bytes)} spent` : "")
    : "off";
  const summary = fill.on
    ? `In the last 24 hours, ${size(fill.filled_bytes)} was filled, ` +
      `${percent(fill.watched_bytes / Math.max(1, fill.filled_bytes))} of it in titles that have been watched since.`
    : `With --fill idle, fetching ${size(fill.missing_bytes)} in idle hours ` +
      `would raise the bitrate by roughly ${percent(Math.expm1(fill.gain_qoe))}.`;
  /** @param {number} kbps @returns {string} */
  const rung = (kbps) => (kbps ? kbps.toFixed(0) : "–");
  const rows = [
    ...fill.filled.map((t) => [
      name(t.name),
      t.watched ? "filled and watched" : "filled",
      rung(t.kbps),
      size(t.fetched_bytes ?? 0),
    ]),
    ...fill.next.map((t) => [name(t.name), "next", rung(t.kbps), size(t.missing_bytes ?? 0)]),
    ...fill.skipped.map((t) => [name(t.name), prose(`skipped: ${t.skipped}`), "", ""]),
  ];
  const list = rows.length > 0 ? [table(["Title", "State", "Rung, kbit/s", "Bytes"], rows)] : [];
  find("#fill").replaceChildren(empty(summary), ...list);
}
