// @ts-check
// Which rungs each title should have, and why.
/** @import {Plan} from "./api.js" */
import { el, empty, find, link, swap, table } from "./dom.js";

/** @param {number[]} kbps @returns {string} */
const rungs = (kbps) => kbps.map((value) => value.toFixed(0)).join(", ");

/** @param {Plan} plan @param {(title: string) => void} onPick @returns {void} */
export function showPlan(plan, onPick) {
  const capacity = `${Number(plan.capacity_mbps.toPrecision(2))} Mbit/s`;
  const short = plan.price_per_mbps > 0;
  find("#plan-state").textContent = short ? `${plan.viewers} viewers share about ${capacity}` : "";
  const idle = plan.capacity_mbps > 0 ? `The backhaul carries about ${capacity}, which leaves room for every rung.` : "Nothing is planned until the backhaul has been seen to be short.";
  swap(find("#plan"), false, !short ? empty(idle) : table(
    ["Title", "Watching", "Viewings", "Planned, kbit/s", "Listed to phones and TVs", "Why"],
    plan.titles.map((t) => [link(t.name, () => onPick(t.name)), String(t.watching), t.viewings.toFixed(1), rungs(t.planned_kbps), rungs(t.listed_kbps), el("span", "soft", t.why)])));
}
