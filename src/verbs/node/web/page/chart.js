// Lines over time.

import { element, scaled } from "./parts.js";

/**
 * A value of null leaves a gap.
 * @typedef {{name: string, tone: string, values: (number | null)[]}} Series
 */

const [HEIGHT, LEFT, TOP, BOTTOM] = [132, 76, 10, 112];

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {...(Node | string)} children
 */
function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...children);
  return made;
}

/**
 * The top of an axis: a round number of the unit that `step` leads to, with a round half.
 * @param {number} most
 * @param {number} step
 */
function ceiling(most, step) {
  const unit = step ** Math.floor(Math.log(Math.max(most, step)) / Math.log(step));
  const tops = [1, 2, 4, 6, 10, 20, 40, 60, 100, 200, 400, 600, step];
  return unit * (tops.find((top) => top * unit >= most) ?? step);
}

/**
 * @param {number} width in pixels, so that the picture is not scaled and its labels keep their size
 * @param {number[]} ages of each value in seconds, oldest first
 * @param {Series[]} series
 * @param {number} step from one unit to the next
 * @param {(value: number) => string} format
 */
export function chart(width, ages, series, step, format) {
  const span = Math.max(60, ages[0] ?? 0);
  const top = ceiling(Math.max(0, ...series.flatMap(({ values }) => values.map(Number))), step);
  const x = (/** @type {number} */ age) => width - 2 - ((width - 2 - LEFT) * age) / span;
  const y = (/** @type {number} */ value) => BOTTOM - ((BOTTOM - TOP) * value) / top;

  const label = series.map(({ name }) => name).join(" and ");
  const picture = shape("svg", { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": label });
  for (const value of [0, top / 2, top]) {
    picture.append(
      shape("line", { x1: LEFT, x2: width, y1: y(value), y2: y(value) }),
      shape("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, value ? format(value) : "0"),
    );
  }
  picture.append(
    shape("text", { x: LEFT, y: HEIGHT - 4 }, `${scaled(Math.round(span), 60, ["s", "min", "h"])} ago`),
    shape("text", { x: width, y: HEIGHT - 4, "text-anchor": "end" }, "now"),
  );
  for (const { tone, values } of series) {
    let [curve, area] = ["", ""];
    values.forEach((value, index) => {
      if (value === null) return;
      const across = x(ages[index]).toFixed(1);
      const point = `L${across},${y(value).toFixed(1)}`;
      if ((values[index - 1] ?? null) === null) {
        // With a short lead, so that a lone value shows.
        curve += `M${point.slice(1)}m-3,0`;
        area += `M${across},${BOTTOM}`;
      }
      curve += point;
      area += (values[index + 1] ?? null) === null ? `${point}V${BOTTOM}Z` : point;
    });
    picture.append(shape("path", { class: `area ${tone}`, d: area }), shape("path", { class: `curve ${tone}`, d: curve }));
  }
  const keys = series.map(({ name, tone, values }) => {
    const now = values.at(-1) ?? null;
    return element("span", `key ${tone}`, `${name} `, element("b", "", now === null ? "–" : format(now)));
  });
  return [element("div", "", ...keys), picture];
}
