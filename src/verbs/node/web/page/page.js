// Asks this node for the cluster's state every few seconds, and draws it.

import { chart } from "./chart.js";
import { bar, counted, element, faint, plain, row, scaled, size } from "./parts.js";

/**
 * @typedef {{name: string, state: string, rack: string, gear: number, blocks: number, block_bytes: number,
 *   free_bytes: number, total_bytes: number, shifting: boolean, failing: boolean}} Member
 * @typedef {{kind: string, done: number, total: number, unit: string, detail: string}} Job
 * @typedef {{credential: string, address: string, read_only: boolean}} Mount
 * @typedef {{file_bytes: number, stored_bytes: number}} Space
 * @typedef {{watts: number, top_gear_watts: number, saved_watt_hours: number, saved_node_hours: number}} Power
 * @typedef {{nodes: Member[], jobs: Job[], mounts: Mount[], shards: {leader: string | null, entries: number}[],
 *   gear: number, top_gear: number, auto_gear: boolean, survives_failures: number, power: Power,
 *   blocks: {offloaded: number}, tiers: Record<"hot" | "warm" | "cold", Space>, code: string | null,
 *   notes: string[]}} Status
 * @typedef {{uptime_millis: number, read_bytes_per_second: number, written_bytes_per_second: number,
 *   lookup_micros: number | null, change_micros: number | null}} Sample
 * @typedef {{health: string, meaning: string, warnings: string[], steps: {command: string, reason: string}[]}} Verdict
 * @typedef {Verdict & {node: string, status: Status | null, history: Sample[]}} Survey
 */

const PAUSE_MILLIS = 2000;
const PATIENCE_MILLIS = 20000;
const RACK_PIXELS = 230;
const NEARLY_FULL = 0.9;

/**
 * Leaves a part alone if it has not changed, so that a selection in it lasts.
 * @param {string} id
 * @param {Node[]} children
 */
function show(id, children) {
  const part = /** @type {HTMLElement} */ (document.getElementById(id));
  const old = part.childNodes;
  if (old.length !== children.length || children.some((child, index) => !child.isEqualNode(old[index]))) {
    part.replaceChildren(...children);
  }
  return part;
}

/** @param {Verdict} verdict */
function drawHealth({ health, meaning, warnings, steps }) {
  const word = health === "ok" ? "OK" : health[0].toUpperCase() + health.slice(1);
  const lines = warnings.map((warning) => element("p", "", warning));
  const commands = steps.map(({ command, reason }) =>
    element("p", "", element("code", "", command), element("span", "faint", reason)),
  );
  show("health", [
    element("div", "", element("h1", "", element("b", "", word), meaning), ...lines),
    element("div", "", ...(steps.length ? [faint("Next")] : []), ...commands),
  ]).className = health;
}

/** @param {Status} status */
function figures({ nodes, shards, power, ...status }) {
  const count = (/** @type {string} */ state) => nodes.filter((node) => node.state === state).length;
  const sum = (/** @type {number[]} */ values) => values.reduce((a, b) => a + b, 0);
  const saved = power.top_gear_watts
    ? [scaled(power.saved_watt_hours, 1000, ["Wh", "kWh", "MWh"]), `drawing ${power.watts} of ${power.top_gear_watts} W`]
    : [`${power.saved_node_hours.toFixed(1)} node-h`, "no watts are set"];
  const led = shards.filter((shard) => shard.leader !== null);
  return [
    ["Nodes up", `${count("up") + count("draining")} of ${nodes.length}`, `${count("asleep")} asleep, ${count("down")} down`],
    ["Would survive", counted(status.survives_failures, "failure"), `${led.length} of ${counted(shards.length, "shard")} led`],
    ["Stored", size(sum(nodes.map((node) => node.block_bytes))), counted(sum(led.map((shard) => shard.entries)), "name")],
    ["Gear", `${status.gear} of ${status.top_gear}${status.auto_gear ? ", auto" : ""}`, `${status.blocks.offloaded} to reflect`],
    ["Power saved", ...saved],
  ].map(([name, value, note]) => element("div", "card", faint(name), element("b", "", value), faint(note)));
}

/** @param {Member} node */
function tile(node) {
  const room = node.block_bytes + node.free_bytes;
  const ailing = node.failing || (node.state === "up" && node.total_bytes > 0 && node.block_bytes >= NEARLY_FULL * room);
  const shift = node.state === "asleep" ? ", being woken" : ", settling";
  const state = node.state + (node.failing ? ", disk failing" : node.shifting ? shift : "");
  const made = element(
    "div",
    `node ${node.state}${ailing ? " ailing" : ""}`,
    row(node.name, element("span", "state", state)),
    bar(node.block_bytes, room),
    faint(node.state === "down" ? "does not answer" : `${size(node.block_bytes)} stored, ${size(node.free_bytes)} free`),
  );
  made.dataset.node = node.name;
  return made;
}

/**
 * The racks in bands of equal width, so that no node is off the side of the screen.
 * @param {Member[]} nodes
 */
function bands(nodes) {
  const racks = [...new Set(nodes.map((node) => node.rack))].sort(new Intl.Collator("en", { numeric: true }).compare);
  const count = Math.ceil(racks.length / Math.max(1, Math.floor(document.body.clientWidth / RACK_PIXELS)));
  const width = Math.ceil(racks.length / count);
  return Array.from({ length: count }, (_, band) => grid(nodes, racks.slice(band * width, (band + 1) * width)));
}

/**
 * A column for each of these racks and a row for each gear.
 * @param {Member[]} nodes
 * @param {string[]} racks
 */
function grid(nodes, racks) {
  const gears = [...new Set(nodes.filter((node) => racks.includes(node.rack)).map((node) => node.gear))];
  gears.sort((a, b) => a - b);
  const rows = gears.map((gear) => {
    const cells = racks.map((rack) => nodes.filter((node) => node.rack === rack && node.gear === gear));
    const tiles = cells.map((cell) => element("td", "", element("div", "", ...cell.map(tile))));
    return element("tr", "", element("th", "", `gear ${gear}`), ...tiles);
  });
  const headings = racks.map((rack) => element("th", "", `rack ${rack}`));
  return element("table", "", element("tr", "", element("th", ""), ...headings), ...rows);
}

/** @param {Job} job */
function progress({ kind, done, total, unit, detail }) {
  const figure = faint(total ? `${done} of ${total} ${unit}` : "");
  return element("div", "item", row(kind, figure), bar(done, total), faint(detail));
}

/** @param {Status} status */
function tiers({ tiers: { hot, warm, cold }, code, notes }) {
  const all = hot.stored_bytes + warm.stored_bytes + cold.stored_bytes;
  const items = Object.entries({ hot, warm, cold }).map(([tier, space]) => {
    const name = tier === "cold" && code ? `cold, ${code}` : tier;
    const figure = faint(`${size(space.file_bytes)}, stored as ${size(space.stored_bytes)}`);
    return element("div", `item ${tier}`, row(name, figure), bar(space.stored_bytes, all));
  });
  return [...items, ...notes.map(faint)];
}

/** @param {Mount} mount */
function mounted({ credential, address, read_only }) {
  return element("div", "item", row(credential, faint(`${address}, ${read_only ? "read-only" : "read-write"}`)));
}

/** @param {Sample[]} history */
function drawCharts(history) {
  const now = history.at(-1)?.uptime_millis ?? 0;
  const ages = history.map((sample) => (now - sample.uptime_millis) / 1000);
  /** @type {(name: string, tone: string, key: keyof Sample) => import("./chart.js").Series} */
  const series = (name, tone, key) => ({ name, tone, values: history.map((sample) => sample[key]) });
  const bytes = [series("read", "first", "read_bytes_per_second"), series("written", "second", "written_bytes_per_second")];
  const times = [series("lookups", "first", "lookup_micros"), series("changes", "second", "change_micros")];
  show("throughput", chart(ages, bytes, 1024, (rate) => `${size(rate)}/s`));
  show("latency", chart(ages, times, 1000, (micros) => scaled(micros, 1000, ["µs", "ms", "s"])));
}

/**
 * @param {Status} status
 * @param {Sample[]} history
 */
function drawCluster(status, history) {
  show("figures", figures(status));
  show("nodes", bands(status.nodes));
  drawCharts(history);
  show("jobs", status.jobs.length ? status.jobs.map(progress) : [faint("Nothing to do.")]);
  show("tiers", tiers(status));
  show("mounts", status.mounts.length ? status.mounts.map(mounted) : [faint("None.")]);
}

/** @returns {Promise<Survey | null>} */
async function ask() {
  try {
    const response = await fetch("page.json", { signal: AbortSignal.timeout(PATIENCE_MILLIS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

async function refresh() {
  const main = /** @type {HTMLElement} */ (document.querySelector("main"));
  const survey = await ask();
  // Old good news must not pass for new.
  const silence = { health: "unknown", meaning: "this node does not answer; try another's page", warnings: [], steps: [] };
  drawHealth(survey ?? silence);
  document.title = plain(`${survey?.health ?? silence.health} · rdfs`);
  main.classList.toggle("stale", !survey?.status);
  if (!survey?.status) return;
  show("source", [element("span", "", `as ${survey.node} saw it at ${new Date().toLocaleTimeString()}`)]);
  drawCluster(survey.status, survey.history);
  main.hidden = false;
}

for (;;) {
  await refresh();
  await new Promise((resume) => setTimeout(resume, PAUSE_MILLIS));
  // A tab that nobody sees costs the cluster nothing.
  if (document.hidden) await new Promise((resume) => document.addEventListener("visibilitychange", resume, { once: true }));
}
