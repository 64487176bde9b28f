// The figures, the charts and the tools.

import { refreshAdvice } from "./advice.js";
import { bar, bytes, call, duration, element, note, percent, shape, show, table, whole } from "./parts.js";
import { showTraffic } from "./traffic.js";

/**
 * @typedef {[number, number]} Split What was spared, and what was fetched.
 * @typedef {{seconds: number, requests: Split, bytes: Split, cost: Split}} Sample
 * @typedef {{url: string, tier: string, status: number, size: number, cost_seconds: number, age: number, ttl: number,
 *   hits: number, headers?: [string, string][]}} Stored
 * @typedef {{url: string, location: string, level: number, state: string}} Member
 * @typedef {{nats: boolean, members: Member[], hits_by_level: number[]}} Cluster
 * @typedef {object} Stats
 * @property {string} version
 * @property {string} policy
 * @property {number} uptime_seconds
 * @property {number} connections
 * @property {Record<string, number>} bytes
 * @property {number} saved_bytes
 * @property {number} cost_saved_seconds
 * @property {number} cost_paid_seconds
 * @property {number} cost_saved_ratio
 * @property {{tier: string, lru: number, half_size: number, double_size: number} | null} estimated_cost_saved_ratio
 * @property {Record<string, {objects: number, bytes: number, capacity_bytes: number}>} store
 * @property {{waiting: number, fetching: number, batches: number, mean_wait_seconds: number}} window
 * @property {{made: number, used: number}} prefetches
 * @property {Record<string, {count: number, seconds: number}>} origin_phases
 * @property {{opened: number, used: number, replaced: number}} ready_connections
 * @property {Record<string, number>} not_stored
 * @property {Cluster | null} cluster
 * @property {import("./traffic.js").Traffic[]} sites
 * @property {import("./traffic.js").Traffic[]} clients
 * @property {string[]} origins_down
 * @property {Stored[]} most_valuable
 * @property {{origin: string, requests: number, errors: number, mean_seconds: number, limit: ?number,
 *   waiting: number, refused: number, refreshes: number}[]} origins
 */

const REFRESH_MILLISECONDS = 2000;
const PHASES = { lookup: "Look-up", connect: "Connect", tls: "TLS", "first-byte": "First byte", transfer: "Transfer" };
const CHART = { width: 320, height: 110, left: 32, top: 6, bottom: 92 };

/**
 * The share spared in each interval. One with no traffic leaves a gap.
 * @type {(samples: Sample[], measure: "requests" | "bytes" | "cost") => Element}
 */
function chart(samples, measure) {
  const { width, height, left, top, bottom } = CHART;
  const start = samples[0].seconds;
  const span = Math.max(samples[samples.length - 1].seconds - start, 1);
  /** @type {(share: number) => number} */
  const y = (share) => bottom - share * (bottom - top);
  let path = "";
  let drawing = false;
  samples.slice(1).forEach((sample, before) => {
    const [spared, fetched] = sample[measure].map((total, part) => total - samples[before][measure][part]);
    const x = left + ((sample.seconds - start) / span) * (width - left - 2);
    if (spared + fetched > 0) path += `${drawing ? "L" : "M"}${x},${y(spared / (spared + fetched))}h0`;
    drawing = spared + fetched > 0;
  });
  const grid = [0, 0.5, 1].flatMap((share) => [
    shape("line", { x1: left, x2: width, y1: y(share), y2: y(share) }),
    shape("text", { x: left - 4, y: y(share) + 3, "text-anchor": "end" }, `${share * 100}%`),
  ]);
  const ago = shape("text", { x: left, y: height - 3 }, `${duration(Math.round(span))} ago`);
  const now = shape("text", { x: width, y: height - 3, "text-anchor": "end" }, "now");
  const attributes = { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `Share of ${measure} spared, over time` };
  return shape("svg", attributes, ...grid, ago, now, shape("path", { d: path }));
}

/** @type {(stats: Stats) => void} */
function showSavings(stats) {
  const all = stats.cost_saved_seconds + stats.cost_paid_seconds;
  show("saved", duration(stats.cost_saved_seconds));
  show("saved-share", all ? `of the ${duration(all)} that origins would have taken without the cache` : "No requests yet. Send some through the proxy, and the savings appear here.");
  const sent = stats.saved_bytes + stats.bytes.miss + stats.bytes.pass;
  show("saved-bytes", bytes(stats.saved_bytes));
  show("saved-bytes-share", sent ? `of the ${bytes(sent)} that origins would have sent` : "");
  const estimates = stats.estimated_cost_saved_ratio;
  /** @type {[string, number][]} */
  const others = estimates && all ? [["With LRU", estimates.lru], [`With half the ${estimates.tier}`, estimates.half_size], [`With twice the ${estimates.tier}`, estimates.double_size]] : [];
  show(
    "estimates",
    bar(`Now, with ${stats.policy}`, percent(stats.cost_saved_ratio), stats.cost_saved_ratio),
    ...others.map(([label, share]) => bar(label, `≈ ${percent(share)}`, share, "estimate")),
  );
}

/** @type {(stats: Stats) => void} */
function showWorkings(stats) {
  const tiers = Object.entries(stats.store).map(([tier, use]) =>
    bar(`${tier}, ${whole(use.objects)} objects`, `${bytes(use.bytes)} of ${bytes(use.capacity_bytes)}`, use.bytes / use.capacity_bytes));
  const { made, used } = stats.prefetches;
  show("store", ...tiers, note(made ? `${whole(used)} of ${whole(made)} prefetched pages were used.` : ""));
  const { fetching, waiting, batches, mean_wait_seconds: meanWait } = stats.window;
  show("window", table([], [["Fetching now", whole(fetching)], ["Waiting for a slot", whole(waiting)], ["Batches that waited", whole(batches)], ["Mean wait", duration(meanWait)]]));
  const reasons = Object.entries(stats.not_stored).filter(([, count]) => count).sort((a, b) => b[1] - a[1]).slice(0, 4);
  show("reasons", ...reasons.map(([reason, count]) => bar(reason, whole(count), count / reasons[0][1])), note(reasons.length ? "" : "None so far."));
  const valuable = stats.most_valuable.slice(0, 8).map((stored) => [stored.url, bytes(stored.size), whole(stored.hits), duration(stored.hits * stored.cost_seconds)]);
  show("valuable", table(["URL", "Size", "Hits", "Saved"], valuable, "Nothing in memory has been served without asking its origin yet."));
  /** @type {(origin: {origin: string}) => boolean} */
  const isDown = ({ origin }) => stats.origins_down.includes(origin);
  const shown = [...stats.origins].sort((a, b) => Number(isDown(b)) - Number(isDown(a))).slice(0, 8);
  const origins = shown.map((origin) => [
    origin.origin, isDown(origin) ? "down" : "up", whole(origin.requests), whole(origin.errors), duration(origin.mean_seconds),
    origin.limit === null ? "none" : whole(origin.limit), whole(origin.waiting), whole(origin.refused), whole(origin.refreshes),
  ]);
  show("origins", table(["Origin", "State", "Fetches", "Errors", "Latency", "Limit", "Queue", "Refused", "Refreshes"], origins, "None has been asked lately.", shown.map(isDown)));
}

/** @type {(stats: Stats) => void} */
function showPhases({ origin_phases: phases, ready_connections: ready }) {
  const all = Object.values(phases).reduce((sum, { seconds }) => sum + seconds, 0);
  show("phases", ...Object.entries(PHASES).map(([phase, label]) => {
    const { count, seconds } = phases[phase];
    const share = all ? seconds / all : 0;
    return element("div", "", bar(label, percent(share), share), note(count ? `${whole(count)} × ${duration(seconds / count)}` : "None so far."));
  }));
  show("ready", ready.opened ? `Tunnels used ${whole(ready.used - ready.replaced)} of the ${whole(ready.opened)} connections that were opened ahead for them.` : "");
}

/** @type {(cluster: Cluster) => void} */
function showCluster({ nats, members, hits_by_level: hits }) {
  document.querySelectorAll("section[hidden]").forEach((card) => card.removeAttribute("hidden"));
  show("nats", nats ? whole(members.length) : "NATS is out of reach");
  const nearest = [...members].sort((a, b) => a.level - b.level).slice(0, 12);
  show("members", table(["Node", "Location", "Level", "State"], nearest.map(({ url, location, level, state }) => [url, location, whole(level), state])));
  show("levels", ...hits.map((count, level) => bar(level ? `Level ${level}` : "This node", whole(count), count / Math.max(1, ...hits))));
}

/** @type {() => Promise<void>} */
async function refresh() {
  try {
    /** @type {[Stats, Sample[]]} */
    const [stats, samples] = await Promise.all([call("GET", "stats"), call("GET", "history")]);
    show("about", `${stats.version} · up ${duration(stats.uptime_seconds)} · ${whole(stats.connections)} connections`);
    showSavings(stats);
    showTraffic(stats.sites, stats.clients, stats.origins_down);
    showWorkings(stats);
    showPhases(stats);
    if (stats.cluster) showCluster(stats.cluster);
    for (const measure of /** @type {const} */ (["requests", "bytes", "cost"])) {
      const [spared, fetched] = samples[samples.length - 1][measure];
      show(`${measure}-ratio`, spared + fetched ? percent(spared / (spared + fetched)) : "–");
      show(`${measure}-chart`, chart(samples, measure));
    }
    show("trouble");
  } catch (error) {
    show("trouble", `These figures are out of date: ${/** @type {Error} */ (error).message}`);
  }
  setTimeout(refresh, REFRESH_MILLISECONDS);
}

/** @type {(stored: Stored) => HTMLElement[]} */
function describe(stored) {
  const freshness = stored.ttl > 0 ? `fresh for ${duration(stored.ttl)}` : `stale for ${duration(-stored.ttl)}`;
  const summary = `In ${stored.tier}: status ${stored.status}, ${bytes(stored.size)}, fetched in ${duration(stored.cost_seconds)}, ${freshness}.`;
  return [note(summary), element("pre", "", (stored.headers || []).map((field) => field.join(": ")).join("\n"))];
}

/** @type {(event: SubmitEvent) => Promise<void>} */
async function useTool(event) {
  event.preventDefault();
  const url = encodeURIComponent(/** @type {HTMLInputElement} */ (document.getElementById("url")).value.trim());
  try {
    if (event.submitter && event.submitter.id === "purge") {
      /** @type {{memory: number, disk: number, sweeping: boolean, local_only?: boolean}} */
      const purged = await call("POST", `purge?url=${url}`);
      show("result", note(`Purged ${whole(purged.memory)} in memory and ${whole(purged.disk)} on disk${purged.sweeping ? ", and any others in the background" : ""}.`), note(purged.local_only ? "The other nodes have not been told yet." : ""));
    } else {
      /** @type {{objects: Stored[]}} */
      const found = await call("GET", `object?url=${url}`);
      show("result", ...found.objects.flatMap(describe));
    }
  } catch (error) {
    show("result", note(/** @type {Error} */ (error).message));
  }
}

/** @type {HTMLFormElement} */ (document.getElementById("tools")).addEventListener("submit", useTool);
refresh();
refreshAdvice();
