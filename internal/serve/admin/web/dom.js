// @ts-check
// Builds elements. Text always goes in as text nodes, never as markup.

/** @typedef {Node | string} Child */

/** @param {string} tag @param {string} className @param {...Child} children @returns {HTMLElement} */
export function el(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {...Child} children
 * @returns {SVGElement}
 */
export function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, String(value));
  node.append(...children);
  return node;
}

/** @param {string} selector @returns {HTMLElement} */
export const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

let byKeyboard = true; // a click leaves the focus behind too, but nobody needs it there
addEventListener("pointerdown", () => {
  byKeyboard = false;
});
addEventListener("keydown", () => {
  byKeyboard = true;
});

/** @param {HTMLElement} box @returns {boolean} whether the keyboard's focus is in it */
export const hasKeyboard = (box) => byKeyboard && box.contains(document.activeElement);

/** A cell's text that wraps, where others stay on one line. @param {string} text @returns {HTMLElement} */
export const prose = (text) => el("span", "prose soft", text);

/** @param {Child} title @returns {HTMLElement} */
export const name = (title) => el("span", "prose name", title);

/**
 * Replaces what a box shows, unless that would take it from under a click or the keyboard's focus.
 * @param {HTMLElement} box @param {boolean} asked by the user @param {...Child} children @returns {void}
 */
export function swap(box, asked, ...children) {
  if (asked || !(box.matches(":active") || hasKeyboard(box))) box.replaceChildren(...children);
}

/** @param {string} text @returns {HTMLElement} */
export const empty = (text) => el("p", "empty", text);

/** @param {string} text @param {() => void} onClick @returns {HTMLElement} */
export function link(text, onClick) {
  const button = el("button", "link", text);
  button.addEventListener("click", onClick);
  return button;
}

/**
 * @param {string} id
 * @param {string} tone
 * @param {string} heading
 * @param {string} value
 * @param {string} note
 * @returns {HTMLElement}
 */
export function tile(id, tone, heading, value, note) {
  const node = el("div", `tile ${tone}`, el("span", "", heading), el("b", "", value), el("span", "", note));
  node.id = `tile-${id}`;
  return node;
}

/** @param {string[]} headings @param {Child[][]} rows @returns {HTMLElement} */
export function table(headings, rows) {
  return el(
    "table",
    "",
    el("thead", "", el("tr", "", ...headings.map((text) => el("th", "", text)))),
    el("tbody", "", ...rows.map((row) => el("tr", "", ...row.map((cell) => el("td", "", cell))))),
  );
}

/** @param {number} share @returns {string} */
export const percent = (share) => `${Math.round(100 * share)}%`;

/** @param {number} sizeBytes @returns {string} */
export function size(sizeBytes) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, sizeBytes)) / 3));
  return `${Number((sizeBytes / 1000 ** power).toPrecision(3))} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

/** @param {number | string} time @returns {string} */
export const clock = (time) => new Date(time).toLocaleTimeString("en-GB");

/** @param {number} timeMs @returns {string} */
export const dayAndTime = (timeMs) =>
  new Date(timeMs).toLocaleString("en-GB", { weekday: "short", day: "numeric", hour: "2-digit", minute: "2-digit" });
