// @ts-check
// Starts both players at once, and shows what they and their crowds get.
import { Player, sleep } from "./player.js";

/**
 * @typedef {{manifest: string, crowd_kbps: number, crowd_stalled_s: number}} Side
 * @typedef {{sides: Record<string, Side>, viewers: number, backhaul_mbps: number, left_s: number, played_s: number,
 *   verdict: string, dashboard: string}} State
 */

/** @param {string} selector @returns {HTMLElement} */
const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

/** @returns {Promise<State>} */
const getState = async () => (await fetch("state")).json();

/** @param {string} id @param {Player} player @param {Side} side @returns {void} */
function show(id, player, side) {
  /** @param {string} part @param {string} text @returns {void} */
  const put = (part, text) => {
    find(`#${id} .${part}`).textContent = text;
  };
  const { showing, segments, ladder } = player;
  put("rendition", showing ? `${showing.height}p, ${showing.kbps} kbit/s` : "–");
  put("buffer", `${player.bufferSec.toFixed(1)} s`);
  put("stalls", player.stalls ? `${player.stalls}, for ${player.stalledSec.toFixed(1)} s` : "none");
  put("waiting", player.stalled ? "Stalled" : "Starting…");
  find(`#${id} .waiting`).hidden = player.hasStarted && !player.stalled;
  put("own", `This player has had ${player.meanKbps.toFixed(0)} kbit/s on average.`);
  put(
    "crowd",
    `Its crowd has had ${side.crowd_kbps.toFixed(0)} kbit/s, ` +
      `and has stalled for ${side.crowd_stalled_s.toFixed(0)} s in all.`,
  );
  const history = find(`#${id} .history`);
  for (const s of ladder.length > 0 ? segments.slice(history.childElementCount) : []) {
    const bar = Object.assign(document.createElement("i"), { className: s.kind, title: `${s.served.kbps} kbit/s` });
    bar.style.height = `${(100 * s.served.kbps) / ladder[ladder.length - 1].kbps}%`;
    history.append(bar);
  }
}

/** @param {string} text @returns {void} */
const announce = (text) => void Object.assign(find("#verdict"), { textContent: text, hidden: false });

/**
 * Downloads also fail when the demo is stopped, which is no fault of the browser's.
 * @param {unknown} error @returns {Promise<void>}
 */
async function explainFailure(error) {
  const isRunning = await getState().then(
    (now) => !now.verdict,
    () => false,
  );
  if (isRunning) announce(`A player has failed. This browser may lack H.264 or Media Source Extensions. ${error}`);
}

// Back may bring this page out of the browser's memory, with players whose downloads have ended.
addEventListener("pageshow", (event) => event.persisted && location.reload());

/** @type {State} */
let state = await getState();
const slider = /** @type {HTMLInputElement} */ (find("#backhaul"));
/** @returns {void} */
const showBackhaul = () => {
  find("output").textContent = `${slider.value} Mbit/s`;
};
slider.value = String(state.backhaul_mbps);
showBackhaul();
slider.addEventListener("input", showBackhaul);
slider.addEventListener("change", () =>
  fetch("backhaul", { method: "POST", body: new URLSearchParams({ mbps: slider.value }) }),
);
find("#viewers").textContent = String(state.viewers);
find("#dashboard").setAttribute("href", state.dashboard);
find("#again").addEventListener("click", async () => {
  const old = state.sides.nearhit.manifest; // a new round has new caches, on other ports
  await fetch("again", { method: "POST" }).catch(() => undefined);
  for (
    let tries = 0;
    tries < 120 &&
    (await getState().then(
      (now) => now.sides.nearhit.manifest === old,
      () => true,
    ));
    tries++
  )
    await sleep(250);
  location.reload();
});
if (state.verdict) find("#sides").style.display = "none"; // it was opened too late to see anything

// The caches hold all that these players have had. So after a reload they go on from there, and not from the start.
const memoryKey = state.sides.nearhit.manifest; // which is another in each round
/** @type {Record<string, import("./player.js").Memory>} */
const memories = JSON.parse(sessionStorage.getItem(memoryKey) ?? "{}");
const players = Object.entries(state.sides).map(([id, side]) => {
  const player = new Player(/** @type {HTMLVideoElement} */ (find(`#${id} video`)));
  if (memories[id]) player.recall(memories[id]);
  const fromSec = Math.max(state.played_s, ...Object.values(memories).map((memory) => memory.toSec));
  if (!state.verdict) player.play(side.manifest, fromSec).catch(explainFailure);
  return { id, player };
});

/** @returns {Promise<unknown>} */
function report() {
  sessionStorage.setItem(
    memoryKey,
    JSON.stringify(Object.fromEntries(players.map(({ id, player }) => [id, player.memory]))),
  );
  const figures = players.map(({ id, player }) => [id, { mean_kbps: player.meanKbps, stalled_s: player.stalledSec }]);
  return fetch("players", { method: "POST", body: JSON.stringify(Object.fromEntries(figures)) });
}

try {
  for (; !state.verdict; state = await getState()) {
    for (const { id, player } of players) show(id, player, state.sides[id]);
    find("#left").textContent = `${state.left_s.toFixed(0)} s left`;
    await report();
    await sleep(250);
  }
  announce(state.verdict);
} catch {
  announce("The demo has been stopped. Its terminal has the result so far.");
}
for (const { id, player } of players) {
  player.stop();
  show(id, player, state.sides[id]);
  find(`#${id} .waiting`).hidden = true;
}
slider.disabled = true;
find("#left").textContent = "Ended";

for (;;) {
  // the demo stays up for as long as it is asked
  await sleep(1000);
  if (!(await getState().catch(() => false))) break;
}
