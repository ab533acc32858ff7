// @ts-check
// The link to the origins, as it is now.
/** @import {Backhaul} from "./api.js" */
import { find, percent, tile } from "./dom.js";

/** @param {number} mbps @returns {string} */
const rate = (mbps) => `${mbps < 0.01 ? 0 : Number(mbps.toPrecision(mbps < 10 ? 2 : 3))} Mbit/s`;

/** @param {number} seconds @returns {string} */
const milliseconds = (seconds) => `${(1e3 * seconds).toFixed(0)} ms`;

/** @param {Backhaul} link @returns {string} */
function stateOf(link) {
  if (link.shared) return "other traffic holds a long queue on it, so background work has stopped";
  return link.capacity_mbps
    ? `full for ${percent(link.busy_share)} of the last 20 seconds`
    : "it has had room for everything so far";
}

/** @param {Backhaul} link @returns {void} */
export function showBackhaul(link) {
  const waitSec = Math.max(0, ...link.origins.map((origin) => origin.wait_s));
  const firstByte = waitSec ? `; a first byte takes ${milliseconds(waitSec)}` : "";
  find("#backhaul-section").hidden = link.origins.length === 0 && !link.capacity_mbps;
  find("#backhaul-state").textContent = stateOf(link);
  find("#backhaul").replaceChildren(
    tile(
      "carried",
      "fetch",
      "Rate now",
      rate(link.carried_mbps),
      link.capacity_mbps ? `of ${rate(link.capacity_mbps)}` : "its limit is unknown",
    ),
    tile("round-trip", "", "Round trip", milliseconds(link.round_trip_s), `without a queue${firstByte}`),
    tile("queue", link.shared ? "bad" : "", "Queue", milliseconds(link.queue_s), "of further delay, for calls too"),
    tile("loss", "", "Loss", `${(100 * link.loss).toFixed(2)}%`, "of the packets from the origins"),
    tile(
      "connections",
      "",
      "Connections in use",
      String(link.connections),
      `for ${link.fetches} ${link.fetches === 1 ? "object" : "objects"}`,
    ),
  );
}
