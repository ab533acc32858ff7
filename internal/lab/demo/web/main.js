// @ts-check
// Starts both players at once, and shows what they and their crowds get.
import { Player, sleep } from "./player.js";

/**
 * @typedef {{manifest: string, crowd_kbps: number, crowd_stalled_s: number}} Side
 * @typedef {{sides: Record<string, Side>, viewers: number, backhaul_mbps: number, left_s: number, verdict: string, dashboard: string}} State
 */

/** @param {string} selector @returns {HTMLElement} */
const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

/** @returns {Promise<State>} */
const getState = async () => (await fetch("state")).json();

/** @param {string} id @param {Player} player @param {Side} side @returns {void} */
function show(id, player, side) {
  /** @param {string} part @param {string} text @returns {void} */
  const put = (part, text) => { find(`#${id} .${part}`).textContent = text; };
  const { showing, segments, ladder, video } = player;
  put("rendition", showing ? `${showing.height}p, ${showing.kbps} kbit/s` : "–");
  put("buffer", `${player.bufferSec.toFixed(1)} s`);
  put("stalls", player.stalls ? `${player.stalls}, for ${player.stalledSec.toFixed(1)} s` : "none");
  put("waiting", player.stalled ? "Stalled" : "Starting…");
  find(`#${id} .waiting`).hidden = video.currentTime > 0 && !player.stalled;
  const meanKbps = segments.reduce((sum, s) => sum + s.served.kbps, 0) / Math.max(1, segments.length);
  put("own", `This player has had ${meanKbps.toFixed(0)} kbit/s on average.`);
  put("crowd", `Its crowd has had ${side.crowd_kbps.toFixed(0)} kbit/s, and has stalled for ${side.crowd_stalled_s.toFixed(0)} s in all.`);
  const history = find(`#${id} .history`);
  for (const s of segments.slice(history.childElementCount)) {
    const bar = Object.assign(document.createElement("i"), { className: s.kind, title: `${s.served.kbps} kbit/s` });
    bar.style.height = `${100 * s.served.kbps / ladder[ladder.length - 1].kbps}%`;
    history.append(bar);
  }
}

/** @param {string} text @returns {void} */
const announce = (text) => void Object.assign(find("#verdict"), { textContent: text, hidden: false });

let state = await getState();
const slider = /** @type {HTMLInputElement} */ (find("#backhaul"));
/** @returns {void} */
const showBackhaul = () => { find("output").textContent = `${slider.value} Mbit/s`; };
slider.value = String(state.backhaul_mbps);
showBackhaul();
slider.addEventListener("input", showBackhaul);
slider.addEventListener("change", () => fetch("backhaul", { method: "POST", body: new URLSearchParams({ mbps: slider.value }) }));
find("#viewers").textContent = String(state.viewers);
find("#dashboard").setAttribute("href", state.dashboard);
find("#again").addEventListener("click", async () => {
  const old = state.sides.nearhit.manifest; // a new round has new caches, on other ports
  await fetch("again", { method: "POST" }).catch(() => undefined);
  for (let tries = 0; tries < 120 && await getState().then((now) => now.sides.nearhit.manifest === old, () => true); tries++) await sleep(250);
  location.reload();
});
if (state.verdict) find("#sides").style.display = "none"; // it was opened too late to see anything

const players = Object.entries(state.sides).map(([id, side]) => {
  const player = new Player(/** @type {HTMLVideoElement} */ (find(`#${id} video`)));
  if (!state.verdict) player.play(side.manifest).catch((error) => announce(`A player has failed. This browser may lack H.264 or Media Source Extensions. ${error}`));
  return { id, player };
});
try {
  for (; !state.verdict; state = await getState()) {
    for (const { id, player } of players) show(id, player, state.sides[id]);
    find("#left").textContent = `${state.left_s.toFixed(0)} s left`;
    await sleep(250);
  }
  announce(state.verdict);
} catch {
  announce("The demo has stopped. Its terminal has the result.");
}
for (const { id, player } of players) {
  player.stop();
  show(id, player, state.sides[id]);
  find(`#${id} .waiting`).hidden = true;
}
slider.disabled = true;
find("#left").textContent = "Ended";

for (;;) { // the demo stays up for as long as it is asked
  await sleep(1000);
  if (!await getState().catch(() => false)) break;
}
