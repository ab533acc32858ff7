// @ts-check
// Keeps the page's state, and refreshes it.
/** @import {Decision, Group, Point, Status, Title} from "./api.js" */
import { get } from "./api.js";
import { showDecisions, showViewer } from "./decisions.js";
import { find } from "./dom.js";
import { showCharts, showGroups, showMatrix, showTiles, showTitles } from "./overview.js";

const refreshMs = 2000;
const summarised = "20000"; // decisions, at most, so that an open page costs a busy edge little
const form = /** @type {HTMLFormElement} */ (find("#filters"));
const span = /** @type {HTMLSelectElement} */ (find("#span"));
const older = /** @type {HTMLButtonElement} */ (find("#older"));
const newest = /** @type {HTMLButtonElement} */ (find("#newest"));

let before = ""; // the id that the page ends before; empty to follow
let nextBefore = "";
let shownViewer = "";
let round = 0;

/** @param {string} name @param {string} value @returns {void} */
function filterBy(name, value) {
  /** @type {HTMLInputElement} */ (form.elements.namedItem(name)).value = value;
  turnTo("");
}

/** @param {string} id @returns {void} */
function turnTo(id) {
  before = id;
  refresh(true);
}

/** @param {boolean} asked by the user @param {() => boolean} outdated @returns {Promise<void>} */
async function refreshDecisions(asked, outdated) {
  const filters = Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value).trim()]).filter(([, value]) => value));
  // Rows must not move under a pointer that is about to click one.
  if (asked || !(before || find("#decisions").matches(":hover, :focus-within"))) {
    /** @type {{decisions: Decision[], next?: string}} */
    const page = await get("decisions", { ...filters, before, limit: "12" });
    if (outdated()) return;
    showDecisions(page.decisions, Object.keys(filters).length > 0, (viewer) => filterBy("viewer", viewer));
    nextBefore = new URLSearchParams(page.next).get("before") ?? "";
    older.disabled = !nextBefore;
    newest.disabled = !before;
    shownViewer = filters.viewer || shownViewer || (page.decisions.find((d) => d.action === "virtual")?.viewer ?? "");
  }
  /** @type {{decisions: Decision[]}} */
  const own = shownViewer ? await get("decisions", { viewer: shownViewer, limit: "60" }) : { decisions: [] };
  if (!outdated()) showViewer(own.decisions);
}

/** @returns {Promise<void>} */
async function refreshOverview() {
  /** @type {[Status, {points: Point[]}, {groups: Group[]}, {titles: Title[]}]} */
  const [status, { points }, renditions, { titles }] = await Promise.all([
    get("status"), get("timeline", { span: span.value }), get("summary", { by: "rendition", since: span.value, limit: summarised }), get("titles", { limit: "12" })]);
  showTiles(status, points);
  showCharts(points);
  showMatrix(renditions.groups);
  showTitles(titles, (title) => filterBy("title", title));
  /** @type {{groups: Group[]}} */
  const trial = status.shadow || status.split < 1 ? await get("summary", { by: "group", since: span.value, limit: summarised }) : { groups: [] };
  showGroups(trial.groups);
}

/** @param {boolean} asked @returns {Promise<void>} */
async function refresh(asked) {
  const mine = asked ? ++round : round;
  const trouble = find("#trouble");
  try {
    await Promise.all([refreshOverview(), refreshDecisions(asked, () => mine !== round)]);
    trouble.hidden = true;
  } catch (error) {
    trouble.textContent = `The edge does not answer, so these figures are old. ${error}`;
    trouble.hidden = false;
  }
}

form.addEventListener("input", () => turnTo(""));
form.addEventListener("submit", (event) => event.preventDefault());
form.addEventListener("reset", () => setTimeout(() => turnTo("")));
span.addEventListener("change", () => refresh(true));
older.addEventListener("click", () => turnTo(nextBefore));
newest.addEventListener("click", () => turnTo(""));
for (;;) {
  if (!document.hidden) await refresh(false);
  await new Promise((resolve) => setTimeout(resolve, refreshMs));
}
