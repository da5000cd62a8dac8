// Asks this node for the cluster's state every few seconds, and draws it.

import { chart } from "./chart.js";
import { drawHealth, silence } from "./health.js";
import { bar, counted, element, faint, row, scaled, show, size } from "./parts.js";

/**
 * @typedef {{name: string, state: string, rack: string, gear: number, blocks: number, block_bytes: number,
 *   small_file_bytes: number, free_bytes: number, total_bytes: number, shifting: boolean, failing: boolean,
 *   address: string, http: string | null}} Member
 * @typedef {{kind: string, done: number, total: number, unit: string, detail: string}} Job
 * @typedef {{credential: string, address: string, read_only: boolean}} Mount
 * @typedef {{name: string, created: string, held_bytes: number}} Snapshot
 * @typedef {{file_bytes: number, stored_bytes: number}} Space
 * @typedef {{watts: number, top_gear_watts: number, saved_watt_hours: number, saved_node_hours: number}} Power
 * @typedef {{nodes: Member[], jobs: Job[], mounts: Mount[], shards: {leader: string | null, entries: number}[],
 *   gear: number, top_gear: number, auto_gear: boolean, survives_failures: number, power: Power,
 *   blocks: {offloaded: number, least_copies: number | null}, tiers: Record<"hot" | "warm" | "cold", Space>,
 *   code: string | null, notes: string[], complete: boolean,
 *   snapshots: {snapshots: Snapshot[], held_bytes: number}, trash: {keep: string | null, entries: number, bytes: number},
 *   space: Record<"used_bytes" | "free_bytes" | "stored_bytes", number | null>}} Status
 * @typedef {{uptime_millis: number, read_bytes_per_second: number, written_bytes_per_second: number,
 *   lookup_micros: number | null, change_micros: number | null}} Sample
 * @typedef {import("./health.js").Verdict & {node: string, status: Status | null, history: Sample[]}} Survey
 */

const PAUSE_MILLIS = 2000;
const TIMEOUT_MILLIS = 20000;
/** How long an answer is shown. A healthy cluster answers at once, and one with nodes down takes up to 8 s. */
const [GOOD_NEWS_MILLIS, BAD_NEWS_MILLIS] = [5000, 14000];
const UNKNOWN = "Unknown while a shard has no leader.";
const RACK_PIXELS = 270;
const NEARLY_FULL = 0.9;

/** @param {Status} status */
function figures({ nodes, shards, power, space, blocks, complete, ...status }) {
  const count = (/** @type {string} */ state) => nodes.filter((node) => node.state === state).length;
  const sum = (/** @type {number[]} */ values) => values.reduce((a, b) => a + b, 0);
  const saved = power.top_gear_watts
    ? [scaled(power.saved_watt_hours, 1000, ["Wh", "kWh", "MWh"]), `drawing ${power.watts} of ${power.top_gear_watts} W`]
    : [`${power.saved_node_hours.toFixed(1)} node-h`, "set watts for the nodes to see energy"];
  const led = shards.filter((shard) => shard.leader !== null);
  const least = blocks.least_copies;
  const copies = least === null ? "copies not counted" : `all data has ${least} ${least === 1 ? "copy" : "copies"} or more`;
  const names = complete ? counted(sum(shards.map((shard) => shard.entries)), "name") : "";
  const stored = space.stored_bytes === null ? "" : `${size(space.stored_bytes)} with copies`;
  return [
    ["Nodes up", `${count("up") + count("draining")} of ${nodes.length}`, `${count("asleep")} asleep, ${count("down")} down`],
    ["Would survive", counted(status.survives_failures, "failure"), complete ? copies : `${led.length} of ${counted(shards.length, "shard")} with a leader`],
    ["Used", size(space.used_bytes), stored, names],
    ["Free", size(space.free_bytes), "for files, as df shows it"],
    ["Gear", `${status.gear} of ${status.top_gear}${status.auto_gear ? ", auto" : ""}`, complete ? `${blocks.offloaded} copies for sleeping nodes` : ""],
    ["Power saved", ...saved],
  ].map(([name, value, ...notes]) => element("div", "card", faint(name), element("b", "", value), ...notes.map(faint)));
}

/**
 * @param {Member} node
 * @param {boolean} complete whether every shard has answered, without which its small files are unknown
 */
function tile(node, complete) {
  const stored = node.block_bytes + node.small_file_bytes;
  const room = stored + node.free_bytes;
  const space = `${complete ? `${size(stored)} stored, ` : ""}${size(node.free_bytes)} free`;
  const inTrouble = node.failing || (node.state === "up" && node.total_bytes > 0 && stored >= NEARLY_FULL * room);
  const shift = node.state === "asleep" ? ", being woken" : ", going to sleep";
  const state = node.state + (node.failing ? ", disk failing" : node.shifting ? shift : "");
  const made = element(
    "div",
    `node ${node.state}${inTrouble ? " ailing" : ""}`,
    row(node.name, element("span", "state", state)),
    bar(stored, room),
    faint(node.state === "down" ? "does not answer" : space),
  );
  made.dataset.node = node.name;
  return made;
}

/**
 * The racks in bands of equal width, so that no node is off the side of the screen.
 * @param {Status} status
 */
function bands(status) {
  const { nodes } = status;
  const racks = [...new Set(nodes.map((node) => node.rack))].sort(new Intl.Collator("en", { numeric: true }).compare);
  const count = Math.ceil(racks.length / Math.max(1, Math.floor(document.body.clientWidth / RACK_PIXELS)));
  const width = Math.ceil(racks.length / count);
  return Array.from({ length: count }, (_, band) => grid(status, racks.slice(band * width, (band + 1) * width)));
}

/**
 * A column for each of these racks and a row for each gear.
 * @param {Status} status
 * @param {string[]} racks
 */
function grid({ nodes, complete }, racks) {
  const gears = [...new Set(nodes.filter((node) => racks.includes(node.rack)).map((node) => node.gear))];
  gears.sort((a, b) => a - b);
  const rows = gears.map((gear) => {
    const cells = racks.map((rack) => nodes.filter((node) => node.rack === rack && node.gear === gear));
    const tiles = cells.map((cell) => element("td", "", element("div", "", ...cell.map((node) => tile(node, complete)))));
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

/** @param {Status} status */
function undo({ snapshots: { snapshots, held_bytes }, trash }) {
  const all = snapshots.length ? `${counted(snapshots.length, "snapshot")}, holding ${size(held_bytes)}.` : "No snapshots.";
  const kept = trash.keep ? `The trash has ${counted(trash.entries, "name")}, holding ${size(trash.bytes)}.` : "The trash is off.";
  const items = snapshots.map(({ name, created, held_bytes: alone }) =>
    element("div", "item", row(name, faint(`${new Date(created).toLocaleString()}, alone holds ${size(alone)}`))),
  );
  return [faint(`${all} ${kept}`), ...items.reverse()];
}

/** @param {Sample[]} history */
function drawCharts(history) {
  const now = history.at(-1)?.uptime_millis ?? 0;
  const ages = history.map((sample) => (now - sample.uptime_millis) / 1000);
  /** @type {(name: string, tone: string, key: keyof Sample) => import("./chart.js").Series} */
  const series = (name, tone, key) => ({ name, tone, values: history.map((sample) => sample[key]) });
  const bytes = [series("read", "first", "read_bytes_per_second"), series("written", "second", "written_bytes_per_second")];
  const times = [series("lookups", "first", "lookup_micros"), series("changes", "second", "change_micros")];
  const width = /** @type {HTMLElement} */ (document.getElementById("throughput")).clientWidth;
  show("throughput", chart(width, ages, bytes, 1024, (rate) => `${size(rate)}/s`));
  show("latency", chart(width, ages, times, 1000, (micros) => scaled(micros, 1000, ["µs", "ms", "s"])));
}

/**
 * @param {Status} status
 * @param {Sample[]} history
 */
function drawCluster(status, history) {
  show("figures", figures(status));
  show("nodes", bands(status));
  drawCharts(history);
  const none = (/** @type {string} */ text) => [faint(status.complete ? text : UNKNOWN)];
  show("jobs", status.jobs.length ? status.jobs.map(progress) : none("Nothing to do."));
  show("tiers", status.complete ? tiers(status) : [faint(UNKNOWN)]);
  show("mounts", status.mounts.length ? status.mounts.map(mounted) : none("None."));
  show("undo", status.complete ? undo(status) : [faint(UNKNOWN)]);
}

/** @returns {Promise<Survey | null>} */
async function ask() {
  try {
    const response = await fetch("page.json", { signal: AbortSignal.timeout(TIMEOUT_MILLIS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

const main = /** @type {HTMLElement} */ (document.querySelector("main"));
/**
 * The last answer that had a status.
 * @type {Survey | null}
 */
let last = null;
/**
 * The other nodes, each as it was when it last named its page.
 * @type {Map<string, Member>}
 */
const others = new Map();
let expiry = 0;

/** @param {import("./health.js").Verdict} verdict */
function drawWithoutCluster(verdict) {
  drawHealth(verdict, [...others.values()]);
  main.classList.add("stale");
}

function redraw() {
  if (last?.status) drawCluster(last.status, last.history);
}

async function refresh() {
  const survey = await ask();
  clearTimeout(expiry);
  if (!survey) return drawWithoutCluster(silence("this node does not answer"));
  // An old "OK" must not be shown as current, even while the next request hangs.
  const life = survey.health === "ok" ? GOOD_NEWS_MILLIS : BAD_NEWS_MILLIS;
  expiry = setTimeout(() => drawWithoutCluster(silence("this node has not answered lately")), life);
  if (!survey.status) return drawWithoutCluster(survey);
  const { nodes } = survey.status;
  for (const name of others.keys()) if (!nodes.some((node) => node.name === name)) others.delete(name);
  for (const node of nodes) if (node.http && node.name !== survey.node) others.set(node.name, node);
  drawHealth(survey, []);
  show("source", [element("span", "", `as ${survey.node} saw it at ${new Date().toLocaleTimeString()}`)]);
  main.classList.remove("stale");
  main.hidden = false;
  last = survey;
  redraw();
}

window.addEventListener("resize", redraw);
document.addEventListener("visibilitychange", () => {
  // A hidden tab asks nothing, and its timers may be stopped.
  if (!document.hidden) return;
  drawHealth(silence("asking the cluster…"), []);
  main.classList.add("stale");
});

for (;;) {
  await refresh();
  await new Promise((resume) => setTimeout(resume, PAUSE_MILLIS));
  // A tab that nobody sees costs the cluster nothing.
  if (document.hidden) await new Promise((resume) => document.addEventListener("visibilitychange", resume, { once: true }));
}
