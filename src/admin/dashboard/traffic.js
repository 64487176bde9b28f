// The first questions of an incident: which site fails, which origin is down, and who sends the load.

import { bytes, duration, element, percent, show, table, whole } from "./parts.js";

/**
 * @typedef {{name: string, requests: number, statuses: Record<string, number>, fetched: number, mean_seconds: number,
 *   bytes: number, saved_bytes: number, saved_seconds: number}} Traffic
 */

/** The share of errors past which the alert for a site is raised too. */
const FAILING = 0.05;

/** @type {(traffic: Traffic) => number} */
const errorShare = ({ statuses, requests }) => statuses["5xx"] / requests;

/** @type {(sites: Traffic[], clients: Traffic[], down: string[]) => void} */
export function showTraffic(sites, clients, down) {
  const isFailing = sites.map((site) => errorShare(site) > FAILING);
  const alarms = [
    ...sites.filter((_, at) => isFailing[at]).map((site) => `${site.name} fails ${percent(errorShare(site))} of its requests.`),
    ...down.map((origin) => `The origin ${origin} is down.`),
  ];
  show("alarms", ...alarms.map((text) => element("span", "", text)));
  const siteRows = sites.map((site) => [
    site.name, whole(site.requests), whole(site.statuses["5xx"]), whole(site.statuses["4xx"]), whole(site.statuses["499"]),
    duration(site.mean_seconds), duration(site.saved_seconds), bytes(site.saved_bytes),
  ]);
  show("sites", table(["Site", "Requests", "Errors", "4xx", "Gave up", "Mean time", "Waiting saved", "Bytes saved"], siteRows, "No requests lately.", isFailing));
  const clientRows = clients.slice(0, 6).map((client) => [client.name, whole(client.requests), whole(client.fetched), whole(client.statuses["4xx"]), bytes(client.bytes)]);
  show("clients", table(["Client", "Requests", "Fetched", "4xx", "Sent"], clientRows, "No requests lately."));
}
