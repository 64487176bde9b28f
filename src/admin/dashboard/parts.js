// What every panel is made of. Everything from the server reaches the page as text nodes, never as markup.

const LONGEST_NAME = 40;

/** @type {(count: number) => string} */
export const whole = (count) => count.toLocaleString("en");
/** @type {(share: number) => string} */
export const percent = (share) => `${(share * 100).toFixed(1)}%`;
/** @type {(value: number) => string} */
const brief = (value) => String(Number(value.toPrecision(3)));

/** @type {(seconds: number) => string} */
export function duration(seconds) {
  if (seconds === 0) return "0 s";
  if (seconds < 1) return `${brief(seconds * 1000)} ms`;
  if (seconds < 120) return `${brief(seconds)} s`;
  if (seconds < 7200) return `${brief(seconds / 60)} min`;
  return seconds < 172800 ? `${brief(seconds / 3600)} h` : `${brief(seconds / 86400)} days`;
}

/** @type {(count: number) => string} */
export function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(count, 1)) / 10));
  return `${brief(count / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @type {(tag: string, className: string, ...children: (Node | string)[]) => HTMLElement} */
export function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

/** @type {(tag: string, attributes: Record<string, string | number>, ...children: (Node | string)[]) => Element} */
export function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, String(value)));
  made.append(...children);
  return made;
}

/** @type {(id: string, ...children: (Node | string)[]) => void} */
export function show(id, ...children) {
  const place = /** @type {HTMLElement} */ (document.getElementById(id));
  place.replaceChildren(...children);
}

/** @type {(text: string) => HTMLElement} */
export const note = (text) => element("p", "", text);

/** @type {(label: string, value: string, share: number, className?: string) => HTMLElement} */
export function bar(label, value, share, className = "") {
  const fill = element("div", "");
  fill.style.width = percent(Math.min(share, 1));
  return element("div", `bar ${className}`, element("span", "", label), element("b", "", value), element("div", "track", fill));
}

/**
 * A URL that is too long for its cell loses its middle, and keeps its file's name.
 * @type {(text: string) => Node | string}
 */
function shortenable(text) {
  const name = text.split("?")[0].search(/[^/]*\/?$/);
  if (name <= 0) return text;
  const at = text.includes("?") ? name - 1 : Math.max(name - 1, text.length - LONGEST_NAME);
  return element("span", "url", element("span", "", text.slice(0, at)), element("span", "", text.slice(at)));
}

/** @type {(headings: string[], rows: string[][], whenEmpty?: string, areFailing?: boolean[]) => HTMLElement} */
export function table(headings, rows, whenEmpty = "", areFailing = []) {
  /** @type {(tag: string, cells: string[], isFailing?: boolean) => HTMLElement} */
  const row = (tag, cells, isFailing) => element("tr", isFailing ? "danger" : "", ...cells.map((cell, at) => Object.assign(element(tag, "", at ? cell : shortenable(cell)), { title: cell })));
  return rows.length ? element("table", "", row("th", headings), ...rows.map((cells, at) => row("td", cells, areFailing[at]))) : note(whenEmpty);
}

/** @type {(method: string, target: string) => Promise<any>} */
export async function call(method, target) {
  // A URL that was opened with the token in it cannot be the base of a fetch.
  const answer = await fetch(new URL(target, location.origin + location.pathname), { method });
  if (!answer.ok) throw new Error((await answer.text()).trim());
  return answer.json();
}
