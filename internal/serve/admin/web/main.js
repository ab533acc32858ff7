// @ts-check
// Keeps the page's state, and refreshes it.
/** @import {Decision, Fill, Group, Plan, Point, Preloaded, Problem, Status, Title} from "./api.js" */
import { get } from "./api.js";
import { showBackhaul } from "./backhaul.js";
import { explain, setOnExplain, showDecisions, showViewer } from "./decisions.js";
import { showDeviceTest } from "./devices.js";
import { empty, find, hasKeyboard } from "./dom.js";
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
const dialog = /** @type {HTMLDialogElement} */ (find("#explanation"));

let why = ""; // the id of the decision that is being explained
let before = ""; // the id that the page ends before; empty to follow
let nextBefore = "";
let shownViewer = "";
let round = 0;
let isStale = true; // the rows are not those of the address

/** @param {string} name @param {string} value @returns {void} */
function filterBy(name, value) {
  /** @type {HTMLInputElement} */ (form.elements.namedItem(name)).value = value;
  turnTo("");
  find("#decisions-section").scrollIntoView({ block: "start" }); // on a phone, it is far from what was clicked
}

/** @returns {Record<string, string>} */
const readFilters = () =>
  Object.fromEntries(
    [...new FormData(form)].map(([name, value]) => [name, String(value).trim()]).filter(([, value]) => value),
  );

/** @returns {string} the page's state as its address has it, for Back, reloads and bookmarks */
const address = () =>
  `#${new URLSearchParams({ span: span.value, ...readFilters(), ...(before && { before }), ...(why && { why }) })}`;

/** @param {string} id @param {boolean} typing @returns {void} */
function turnTo(id, typing = false) {
  before = id;
  history[typing && history.state?.typing ? "replaceState" : "pushState"]({ typing }, "", address());
  refresh(true);
}

/** @param {string} id is empty to close the explanation @returns {void} */
function showWhy(id) {
  why = id;
  history.replaceState(history.state, "", address());
  if (id) explain(id);
}

/** The browser gives the focus back only to an element that is still there. @returns {void} */
function onExplanationClosed() {
  const opener = document.querySelector(`#decisions [data-id="${CSS.escape(why)}"]`);
  if (dialog.open) return; // another has been opened since
  if (document.activeElement === document.body || dialog.contains(document.activeElement)) {
    /** @type {HTMLElement} */ (opener ?? find("#decisions")).focus({ preventScroll: true });
  }
  showWhy("");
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
  why = state.get("why") ?? "";
  if (why) explain(why);
  else dialog.close();
}

/**
 * Rows must not move under a pointer that is about to click one.
 * @returns {string} why the list stands still, or nothing
 */
function whyPaused() {
  const list = find("#decisions");
  if (before) return "These are older decisions.";
  if (dialog.open) return "Paused while an explanation is open.";
  if (hasKeyboard(list) && document.activeElement !== list) return "Paused while the focus is in the list.";
  return matchMedia("(hover: hover)").matches && list.matches(":hover") ? "Paused while you point at the list." : "";
}

/** Takes the rows away if those of another address are slow to come. @returns {number} the timer */
function clearRowsSoon() {
  const patienceMs = 300;
  return setTimeout(() => {
    if (!isStale) return; // a later request has been answered
    const list = find("#decisions");
    list.style.minHeight = `${list.offsetHeight}px`;
    list.replaceChildren(empty("Waiting for the edge…"));
    older.disabled = true;
    newest.disabled = !before;
  }, patienceMs);
}

/** @param {boolean} asked by the user @param {() => boolean} outdated @returns {Promise<void>} */
async function refreshDecisions(asked, outdated) {
  const filters = readFilters();
  find("#decisions-state").textContent = whyPaused();
  if (asked || isStale || !whyPaused()) {
    isStale ||= asked;
    const timer = asked ? clearRowsSoon() : undefined;
    /** @type {{decisions: Decision[], next?: string}} */
    const page = await get("decisions", { ...filters, before, limit: "12" });
    clearTimeout(timer);
    if (outdated() || (!isStale && whyPaused())) return;
    isStale = false;
    find("#decisions").style.minHeight = "";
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
  /**
   * @type {[Status, {problems: Problem[]}, {points: Point[]}, {titles: Title[]}, Plan, {titles: Preloaded[]}, Fill]}
   */
  const [status, { problems }, { points }, { titles }, plan, preloaded, fill] = await Promise.all([
    get("status"),
    get("problems"),
    get("timeline", { span: span.value }),
    get("titles", { limit: "24" }),
    get("plan", { limit: "12" }),
    get("preloaded", { check: "false" }),
    get("fill", { limit: "6" }),
  ]);
  showFill(fill);
  showPreloaded(preloaded.titles);
  showPlan(plan, (title) => filterBy("title_part", title));
  showProblems(problems, points);
  showTiles(status, points);
  showBackhaul(status.backhaul);
  showDeviceTest(status.device_test);
  showCharts(points);
  showTitles(titles, (title) => filterBy("title_part", title));

  // The log is asked for just the time that the points cover, so that its counts are theirs. An id is the microsecond
  // at which a delivery ended, unless the clock has gone back.
  const [first, last] = [points[0], points.at(-1)];
  /** @param {string} by @returns {Promise<{groups: Group[]}>} */
  const summary = async (by) =>
    first && last
      ? get("summary", {
          by,
          limit: String(summarised),
          after: (1e3 * Date.parse(first.end) - 1e6 * first.seconds).toFixed(0),
          until: last.end,
          since: new Date(Date.parse(first.end) - 1e3 * (first.seconds + 900)).toISOString(),
        })
      : { groups: [] };
  const [renditions, trial] = await Promise.all([
    summary("rendition"),
    status.shadow || status.trial ? summary("group") : { groups: [] },
  ]);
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
addEventListener("popstate", () => {
  restore();
  refresh(true);
});
form.addEventListener("input", () => turnTo("", true));
form.addEventListener("submit", (event) => event.preventDefault());
form.addEventListener("reset", () => setTimeout(() => turnTo("")));
span.addEventListener("change", () => turnTo(before));
older.addEventListener("click", () => turnTo(nextBefore));
newest.addEventListener("click", () => turnTo(""));
setOnExplain((id) => showWhy(String(id)));
dialog.addEventListener("close", onExplanationClosed);

// The page is empty when the browser would scroll it back, so it does that itself.
history.scrollRestoration = "manual";
const scrolledPx = Number(sessionStorage.getItem("scrolled"));
const isBack =
  /** @type {PerformanceNavigationTiming} */ (performance.getEntriesByType("navigation")[0])?.type !== "navigate";
addEventListener("pagehide", () => sessionStorage.setItem("scrolled", String(scrollY)));
await refresh(true);
if (isBack) scrollTo(0, scrolledPx);
for (;;) {
  await new Promise((resolve) => setTimeout(resolve, refreshMs));
  if (!document.hidden) await refresh(false);
}
