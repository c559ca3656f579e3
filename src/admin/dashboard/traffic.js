// Throughput, its chart, and the hit ratios.

import { byId, setText } from "./dom.js";
import { bytes, percent, rate } from "./format.js";

/** The width of the chart's viewBox. */
const WINDOW_SECONDS = 60;
/** A refresh right after an action would give a noisy rate. */
const MIN_STEP_SECONDS = 0.5;

/** @typedef {{at: number, clients: number, origins: number}} Sample */
/** @type {Sample | undefined} */
let totals;
/** @type {Sample[]} */
let rates = [];

/** @param {Sample} now */
function record(now) {
  if (totals && now.at - totals.at < MIN_STEP_SECONDS) return;
  // The counters start again with the server.
  if (totals && now.clients >= totals.clients && now.origins >= totals.origins) {
    const seconds = now.at - totals.at;
    const clients = (now.clients - totals.clients) / seconds;
    rates.push({ at: now.at, clients, origins: (now.origins - totals.origins) / seconds });
  }
  rates = rates.filter(({ at }) => now.at - at <= WINDOW_SECONDS);
  totals = now;
}

function draw() {
  const peak = Math.max(1024, ...rates.flatMap(({ clients, origins }) => [clients, origins]));
  const step = 2 ** Math.floor(Math.log2(peak)) / 4;
  const top = Math.ceil(peak / step) * step;
  const latest = rates.at(-1);
  const xs = rates.map(({ at }) => WINDOW_SECONDS + at - (latest?.at ?? 0));
  setText(byId("chart-top"), rate(top));
  for (const series of /** @type {const} */ (["clients", "origins"])) {
    const points = rates.map((sample, i) => `${xs[i]} ${100 - (100 * sample[series]) / top}`);
    const line = latest ? `M${points.join("L")}` : "";
    byId(`line-${series}`).setAttribute("d", line);
    byId(`area-${series}`).setAttribute("d", line && `${line}V100H${xs[0]}Z`);
    setText(byId(`rate-${series}`), latest ? rate(latest[series]) : "–");
  }
}

/** @param {import("./types.js").Stats} stats */
export function refresh({ traffic }) {
  const at = performance.now() / 1000;
  record({ at, clients: traffic.served_bytes, origins: traffic.origin_bytes });
  draw();
  setText(byId("byte-hits"), traffic.served_bytes ? percent(traffic.byte_hit_ratio) : "–");
  setText(byId("request-hits"), traffic.requests ? percent(traffic.request_hit_ratio) : "–");
  setText(byId("saved"), bytes(traffic.saved_bytes));
}
