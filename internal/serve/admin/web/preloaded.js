// @ts-check
// The titles that play without their origin.
/** @import {Preloaded} from "./api.js" */
import { find, name, prose, size, table } from "./dom.js";

/** @param {Preloaded} t @returns {string} */
const state = (t) =>
  t.missing > 0
    ? `lacks ${t.missing} of ${t.objects} objects`
    : t.outdated
      ? "whole, but changed at the origin"
      : "whole";

/** @param {Preloaded[]} titles @returns {void} */
export function showPreloaded(titles) {
  const mostShown = 50;
  const shown = titles.toSorted((a, b) => Math.sign(b.missing) - Math.sign(a.missing)).slice(0, mostShown);
  find("#preloaded-section").hidden = titles.length === 0;
  find("#preloaded-count").textContent =
    `${titles.filter((t) => t.missing === 0).length} of ${titles.length} are whole`;
  find("#preloaded").replaceChildren(
    table(
      ["Title", "Size", "Kept", "Last read", "State", "Note"],
      shown.map((t) => [
        name(t.name),
        size(t.size_bytes),
        t.pinned ? "pinned" : "cached",
        t.last_read ? new Date(t.last_read).toLocaleDateString("en-GB", { dateStyle: "medium" }) : "unknown",
        state(t),
        prose((t.warnings ?? []).join("; ")),
      ]),
    ),
  );
}
