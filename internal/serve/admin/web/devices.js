// @ts-check
// What the device test has shown, or what it would gain.
/** @import {DeviceTest} from "./api.js" */
import { el, find, percent, table } from "./dom.js";

/** @param {DeviceTest} test @returns {HTMLElement} */
function advice(test) {
  const text =
    `${percent(test.helpable_share)} of the video went to browsers that had not tried themselves, ` +
    `while the backhaul was short. ` +
    `If they all passed, the site's bitrate might rise by about ${percent(Math.expm1(test.gain))}, ` +
    `going by a simulated crowd. Add this line to the player's page: `;
  return el("p", "", text, el("code", "", '<script async src="/.nearhit/try.js"></script>'));
}

/** @param {DeviceTest} test @returns {void} */
export function showDeviceTest(test) {
  const rows = Object.entries(test.kinds).map(([kind, n]) => [
    kind,
    String(n.passed),
    String(n.failed),
    String(n.undecided),
  ]);
  const parts = rows.length ? [table(["Kind", "Passed", "Failed", "No verdict"], rows)] : [];
  if (test.gain >= 0.01) parts.push(advice(test));
  find("#devices-section").hidden = parts.length === 0;
  if (find("#devices").textContent !== parts.map((part) => part.textContent).join(""))
    find("#devices").replaceChildren(...parts); // the line may be selected
}
