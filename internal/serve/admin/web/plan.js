// @ts-check
// Which rungs each title should have, and why.
/** @import {Plan} from "./api.js" */
import { empty, find, link, name, prose, swap, table } from "./dom.js";

/** @param {number[]} kbps @returns {string} */
const rungs = (kbps) => kbps.map((value) => value.toFixed(0)).join(", ");

/** @param {Plan} plan @param {(title: string) => void} onPick @returns {void} */
export function showPlan(plan, onPick) {
  const isShort = plan.price_per_mbps > 0;
  find("#plan-state").textContent = isShort ? `${plan.viewers} watching. ${plan.summary}` : "";
  const headings = ["Title", "Watching", "Viewings", "Planned, kbit/s", "Listed to phones and TVs", "Why"];
  const rows = plan.titles.map((t) => [
    name(link(t.name, () => onPick(t.name))),
    String(t.watching),
    t.viewings.toFixed(1),
    rungs(t.planned_kbps),
    rungs(t.listed_kbps),
    prose(t.why),
  ]);
  swap(find("#plan"), false, isShort ? table(headings, rows) : empty(plan.summary));
}
