// @ts-check
// Keeps the page's state, and refreshes it.
/** @import {Decision, Fill, Group, Plan, Point, Preloaded, Problem, Status, Title} from "./api.js" */
import { get } from "./api.js";
import { showBackhaul } from "./backhaul.js";
import { showDecisions, showViewer } from "./decisions.js";
import { showDeviceTest } from "./devices.js";
import { find } from "./dom.js";
import { showFill } from "./fill.js";
import { showCharts, showGroups, showMatrix, showProblems, showTiles, showTitles } from "./overview.js";
import { showPlan } from "./plan.js";
import { showPreloaded } from "./preloaded.js";

const refreshMs = 2000;
const summarised = 5000; // decisions, at most, so that an open page costs a busy edge little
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

/** @returns {Record<string, string>} */
const readFilters = () => Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value).trim()]).filter(([, value]) => value));

/** Notes the state in the page's address, for Back and for bookmarks. @param {string} id @param {boolean} typing @returns {void} */
function turnTo(id, typing = false) {
  before = id;
  const state = new URLSearchParams({ span: span.value, ...readFilters(), ...(before && { before }) });
  history[typing && history.state?.typing ? "replaceState" : "pushState"]({ typing }, "", `#${state}`);
  refresh(true);
}

/** @returns {void} */
function restore() {
  const state = new URLSearchParams(location.hash.slice(1));
  for (const field of /** @type {HTMLInputElement[]} */ ([...form.querySelectorAll("[name]")])) {
    if (field.type === "checkbox") field.checked = state.has(field.name);
    else field.value = state.get(field.name) ?? "";
  }
  span.value = state.get("span") ?? "";
  if (!span.value) span.selectedIndex = 0;
  before = state.get("before") ?? "";
}

/** @param {boolean} asked by the user @param {() => boolean} outdated @returns {Promise<void>} */
async function refreshDecisions(asked, outdated) {
  const filters = readFilters();
  // Rows must not move under a pointer that is about to click one.
  if (asked || !(before || find("#explanation").hasAttribute("open") || find("#decisions").matches(":hover, :focus-within"))) {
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
  /** @type {[Status, {problems: Problem[]}, {points: Point[]}, {titles: Title[]}, Plan, {titles: Preloaded[]}, Fill]} */
  const [status, { problems }, { points }, { titles }, plan, preloaded, fill] = await Promise.all([
    get("status"), get("problems"), get("timeline", { span: span.value }), get("titles", { limit: "24" }), get("plan", { limit: "12" }),
    get("preloaded", { check: "false" }), get("fill", { limit: "6" })]);
  showFill(fill);
  showPreloaded(preloaded.titles);
  showPlan(plan, (title) => filterBy("title_part", title));
  showProblems(problems);
  showTiles(status, points);
  showBackhaul(status.backhaul);
  showDeviceTest(status.device_test);
  showCharts(points);
  showTitles(titles, (title) => filterBy("title_part", title));

  // The log is asked for just the time that the points cover, so that its counts are theirs. An id is the microsecond at which a delivery ended, unless the clock has gone back.
  const [first, last] = [points[0], points.at(-1)];
  /** @param {string} by @returns {Promise<{groups: Group[]}>} */
  const summary = async (by) => (first && last ? get("summary", {
    by, limit: String(summarised), after: (1e3 * Date.parse(first.end) - 1e6 * first.seconds).toFixed(0), until: last.end,
    since: new Date(Date.parse(first.end) - 1e3 * (first.seconds + 900)).toISOString() }) : { groups: [] });
  const [renditions, trial] = await Promise.all([summary("rendition"), status.shadow || status.trial ? summary("group") : { groups: [] }]);
  const count = renditions.groups.reduce((total, g) => total + g.segments, 0);
  const scope = `${count < summarised ? "" : "the last "}${count} segments`;
  find("#matrix-scope").textContent = `kbit/s; ${scope}`;
  showMatrix(renditions.groups);
  showGroups(trial.groups, status, scope);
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
    find("#problems").replaceChildren();
  }
}

restore();
addEventListener("popstate", () => { restore(); refresh(true); });
form.addEventListener("input", () => turnTo("", true));
form.addEventListener("submit", (event) => event.preventDefault());
form.addEventListener("reset", () => setTimeout(() => turnTo("")));
span.addEventListener("change", () => turnTo(before));
older.addEventListener("click", () => turnTo(nextBefore));
newest.addEventListener("click", () => turnTo(""));
for (let first = true; ; first = false) {
  if (!document.hidden) await refresh(first);
  await new Promise((resolve) => setTimeout(resolve, refreshMs));
}
