// The page's building blocks. Text enters the document only through `element`.

/**
 * Spells out the characters that are invisible or would reorder a line.
 * @param {string} text
 */
export function plain(text) {
  return text.replace(/[\p{Cc}\p{Bidi_Control}]/gu, (found) => `\\u{${found.charCodeAt(0).toString(16)}}`);
}

/**
 * @param {string} tag
 * @param {string} classes
 * @param {...(Node | string)} children
 */
export function element(tag, classes, ...children) {
  const made = document.createElement(tag);
  if (classes) made.className = classes;
  made.append(...children.map((child) => (typeof child === "string" ? plain(child) : child)));
  return made;
}

/**
 * Leaves the element alone if it has not changed, so that a selection in it lasts.
 * @param {string} id
 * @param {Node[]} children
 */
export function show(id, children) {
  const target = /** @type {HTMLElement} */ (document.getElementById(id));
  const old = target.childNodes;
  if (old.length !== children.length || children.some((child, index) => !child.isEqualNode(old[index]))) {
    target.replaceChildren(...children);
  }
  return target;
}

/** @param {string} text */
export function faint(text) {
  return element("p", "faint", text);
}

/**
 * @param {string} name
 * @param {Node} figure
 */
export function row(name, figure) {
  return element("div", "row", element("b", "", name), figure);
}

/**
 * @param {number} part
 * @param {number} whole
 */
export function bar(part, whole) {
  const fill = element("div", "");
  // Even a tiny amount should be visible.
  fill.style.width = part > 0 && whole > 0 ? `max(3px, ${(100 * part) / whole}%)` : "0";
  return element("div", "bar", fill);
}

/**
 * @param {number} value
 * @param {number} step
 * @param {string[]} units
 */
export function scaled(value, step, units) {
  let unit = 0;
  for (; value >= step && unit < units.length - 1; unit++) value /= step;
  return `${Number(value.toFixed(value < 100 ? 1 : 0))} ${units[unit]}`;
}

/** @param {number | null} bytes */
export function size(bytes) {
  return bytes === null ? "unknown" : scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB", "PiB"]);
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}
