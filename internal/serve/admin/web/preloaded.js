// @ts-check
// The titles that play without their origin.
/** @import {Preloaded} from "./api.js" */
import { el, find, size, table } from "./dom.js";

/** @param {Preloaded} t @returns {string} */
const state = (t) => (t.missing > 0 ? `lacks ${t.missing} of ${t.objects} objects` : t.outdated ? "whole, but changed at the origin" : "whole");

/** @param {Preloaded[]} titles @returns {void} */
export function showPreloaded(titles) {
  const mostShown = 50;
  const shown = titles.toSorted((a, b) => Math.sign(b.missing) - Math.sign(a.missing)).slice(0, mostShown);
  find("#preloaded-section").hidden = titles.length === 0;
  find("#preloaded-count").textContent = `${titles.filter((t) => t.missing === 0).length} of ${titles.length} are whole`;
  find("#preloaded").replaceChildren(table(
    ["Title", "Size", "Kept", "State", "Note"],
    shown.map((t) => [t.name, size(t.size_bytes), t.pinned ? "pinned" : "cached", state(t), el("span", "soft", (t.warnings ?? []).join("; "))])));
}
