// The verdict at the top of the page and in its title.

import { element, faint, plain, show } from "./parts.js";

/**
 * @typedef {{health: string, meaning: string, warnings: string[], steps: {command: string, reason: string}[]}} Verdict
 * @typedef {{name: string, address: string, http: string | null}} Other
 */

/**
 * @param {string} meaning
 * @returns {Verdict}
 */
export function silence(meaning) {
  return { health: "unknown", meaning, warnings: [], steps: [] };
}

/** @param {string} address with its port */
function isLoopback(address) {
  return /^(127\.[\d.]+|\[::1\]|localhost):/.test(address);
}

/**
 * A link to a node's page, with the tunnel that it needs if it serves only its own machine.
 * @param {Other} node
 */
function pageOf({ name, address, http }) {
  const link = element("a", "", name);
  if (!isLoopback(String(http)) || isLoopback(address)) {
    link.setAttribute("href", `http://${http}/`);
    return element("p", "", link);
  }
  // A port of its own, since this page may have the usual one.
  const port = Number(location.port || 7481) + 1;
  const host = address.replace(/:\d+$/, "").replace(/[[\]]/g, "");
  link.setAttribute("href", `http://127.0.0.1:${port}/`);
  return element("p", "", link, element("span", "faint", " after "), element("code", "", `ssh -L ${port}:${http} ${host}`));
}

/**
 * @param {Verdict} verdict
 * @param {Other[]} others whose pages to offer
 */
export function drawHealth({ health, meaning, warnings, steps }, others) {
  const word = health === "ok" ? "OK" : health[0].toUpperCase() + health.slice(1);
  const lines = warnings.map((warning) => element("p", "", warning));
  const commands = steps.map(({ command, reason }) =>
    element("p", "", element("code", "", command), " ", element("span", "faint", reason)),
  );
  const next = steps.length ? [faint("Next"), ...commands] : [];
  const pages = others.length ? [faint("Try another node's page"), ...others.map(pageOf)] : [];
  show("health", [
    element("div", "", element("h1", "", element("b", "", word), " ", meaning), ...lines),
    element("div", "", ...next, ...pages),
  ]).className = health;
  // Nothing keeps the title of a hidden tab true.
  document.title = document.hidden ? "rdfs" : plain(`${health} · rdfs`);
}
