// @ts-check
// Single decisions: the list, one viewer's timeline and the explanation.
/** @import {Decision} from "./api.js" */
import { get } from "./api.js";
import { chart } from "./chart.js";
import { clock, el, empty, find, link, name, prose, swap, table } from "./dom.js";

/** @param {string} action @returns {string} */
const toneOf = (action) => (["hit", "virtual", "fetch"].includes(action) ? action : "plain");

/** @param {Decision} d @returns {string} */
function kindOf(d) {
  if (!d.outcome.complete && d.action !== "prefetch") return "failed";
  if (d.action === "fetch" && d.served_kbps !== d.requested_kbps) return "other fetch";
  if (d.steering) return `steered ${d.action}`;
  return d.action === "virtual" && d.observation?.options[0].fetch === false ? "virtual on a hit" : d.action;
}

/** @type {(id: number) => void} */
let onExplain = () => {};

/** @param {(id: number) => void} listener is told when the user asks why @returns {void} */
export function setOnExplain(listener) {
  onExplain = listener;
}

/** Opens a decision's explanation. @param {string} id @returns {Promise<void>} */
export async function explain(id) {
  const dialog = /** @type {HTMLDialogElement} */ (find("#explanation"));
  const box = find("#explanation div");
  box.replaceChildren(empty("Loading…"));
  dialog.dataset.id = id;
  if (!dialog.open) dialog.showModal();
  try {
    const query = { utc_offset_min: String(-new Date().getTimezoneOffset()) };
    /** @type {{decision: Decision, explanation: string[]}} */
    const { decision, explanation } = await get(`decisions/${encodeURIComponent(id)}`, query);
    if (dialog.dataset.id !== id) return;
    const noneWasWeighed = decision.policy === "closest" && decision.reason;
    const options = noneWasWeighed ? [] : (decision.observation?.options ?? []);
    const bars = options.map((option) => {
      const bar = el("i", "");
      bar.style.width = `${100 * option.probability}%`;
      return el(
        "div",
        "option",
        `${option.fetch ? "fetch" : "cached"} ${option.kbps.toFixed(0)} kbit/s`,
        el("div", `strip ${option.fetch ? "fetch" : "virtual"}`, bar),
        el("b", "", `${(100 * option.probability).toFixed(1)}%`),
      );
    });
    box.replaceChildren(
      el("p", "", el("b", "", explanation[0])),
      ...bars,
      ...explanation.slice(1).map((line) => el("p", "", line)),
      el("p", "soft", `Decision ${id}`),
    );
  } catch (error) {
    if (dialog.dataset.id === id) box.replaceChildren(empty(String(error)));
  }
}

/** @param {Decision} d @param {(viewer: string) => void} onPick @returns {(Node | string)[]} */
function rowOf(d, onPick) {
  const why = link("Why?", () => onExplain(d.id));
  why.dataset.id = String(d.id);
  return [
    clock(d.time),
    link(d.viewer, () => onPick(d.viewer)),
    why,
    el("span", `chip ${kindOf(d) === "failed" ? "bad" : toneOf(d.action)}`, kindOf(d)),
    d.requested_kbps.toFixed(0),
    d.served_kbps.toFixed(0),
    `${d.buffer_s.toFixed(1)} s`,
    d.outcome.qoe.toFixed(2),
    d.device ?? "",
    name(d.title),
    `${d.position_s.toFixed(0)} s`,
    prose(d.note ?? ""),
  ];
}

/** @param {Decision[]} decisions @param {boolean} filtered @param {(viewer: string) => void} onPick @returns {void} */
export function showDecisions(decisions, filtered, onPick) {
  const headings = [
    "Time",
    "Viewer",
    "",
    "Action",
    "Asked",
    "Served",
    "Buffer",
    "QoE",
    "Device",
    "Title",
    "At",
    "Note",
  ];
  const none = filtered ? "No decision matches." : "Decisions appear when a player fetches video through the edge.";
  const box = find("#decisions");
  const hadFocus = box.contains(document.activeElement);
  box.replaceChildren(
    decisions.length === 0
      ? empty(none)
      : table(
          headings,
          decisions.map((d) => rowOf(d, onPick)),
        ),
  );
  if (hadFocus) box.focus({ preventScroll: true });
}

/** @param {Decision[]} all of one viewer @returns {void} */
export function showViewer(all) {
  const box = find("#viewer");
  const decisions = all
    .filter((d) => toneOf(d.action) !== "plain")
    .sort((a, b) => Date.parse(a.time) - Date.parse(b.time));
  find("#viewer-name").textContent = decisions.length ? `${decisions[0].viewer}; a dot opens its explanation` : "";
  if (decisions.length === 0) {
    box.replaceChildren(empty("Choose a viewer in the list below."));
    return;
  }
  const timesMs = decisions.map((d) => Date.parse(d.time));
  swap(
    box,
    false,
    chart(
      {
        timesMs,
        legend: false,
        series: [
          { name: "served", tone: "soft", steps: true, values: decisions.map((d) => d.served_kbps) },
          { name: "requested", tone: "plain", steps: true, values: decisions.map((d) => d.requested_kbps) },
        ],
        dots: decisions.map((d, i) => ({
          timeMs: timesMs[i],
          value: d.served_kbps,
          tone: d.outcome.complete ? d.action : "bad",
          label: `${kindOf(d)}: ${d.served_kbps} kbit/s`,
          onClick: () => onExplain(d.id),
        })),
      },
      box.clientWidth,
    ),
    el(
      "p",
      "legend",
      el("span", "plain", "requested kbit/s"),
      el("span", "hit", "real hit"),
      el("span", "virtual", "virtual hit"),
      el("span", "fetch", "fetch"),
    ),
    chart(
      {
        timesMs,
        heightPx: 90,
        series: [{ name: "buffer, seconds", tone: "plain", values: decisions.map((d) => d.buffer_s) }],
      },
      box.clientWidth,
    ),
  );
}
