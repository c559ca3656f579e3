// Prefetches and pins: the field that starts one, those under way, and the last that ended.

import { cancel, pin, prefetch } from "./actions.js";
import { call } from "./api.js";
import { byId, inputById, setText } from "./dom.js";
import { bytes, readable } from "./format.js";
import { meterList } from "./meter.js";

/** @import {Job, Stats} from "./types.js" */

const OPEN_SHOWN = 6;
const ENDED_SHOWN = 3;
const show = meterList(byId("jobs"), byId("activity-title"));

/** The server remembers thousands of jobs; those before this id are of no more interest. */
let from = 0;
let uptime = 0;

/** @param {Job} job */
const isOpen = (job) => job.state === "queued" || job.state === "running";

/** @param {Job} job */
function meter(job) {
  const total = job.total_bytes === null ? "" : ` of ${bytes(job.total_bytes)}`;
  const state = job.state === "running" ? bytes(job.done_bytes) + total : job.state;
  const openTone = job.kind === "pin" ? "pin" : "";
  const endedTone = job.state === "failed" ? "bad" : "quiet";
  return {
    key: String(job.id),
    label: readable(job.object),
    detail: `${job.kind} · ${state}${job.error ? `: ${job.error}` : ""}`,
    part: job.done_bytes,
    whole: job.total_bytes,
    tone: isOpen(job) ? openTone : endedTone,
    cancel: isOpen(job) ? () => cancel(job) : undefined,
  };
}

/** @param {Stats} stats */
export async function refresh(stats) {
  // Ids start again with the server.
  if (stats.uptime_seconds < uptime) from = 0;
  uptime = stats.uptime_seconds;
  /** @type {{jobs: Job[]}} */
  const { jobs } = await call("GET", "v1/jobs", { query: { from: String(from) } });
  const open = jobs.filter(isOpen);
  const ended = jobs.filter((job) => !isOpen(job)).slice(-ENDED_SHOWN);
  from = jobs.find((job) => isOpen(job) || ended.includes(job))?.id ?? 0;
  show([...open.slice(0, OPEN_SHOWN), ...ended.reverse()].map(meter));
  const more = open.length > OPEN_SHOWN ? `and ${open.length - OPEN_SHOWN} more to do` : "";
  setText(byId("jobs-note"), jobs.length ? more : "No prefetch or pin has been asked for.");
}

byId("add").addEventListener("submit", async (event) => {
  event.preventDefault();
  const field = inputById("add-object");
  const typed = field.value;
  const start = event.submitter?.getAttribute("value") === "pin" ? pin : prefetch;
  if ((await start(typed.trim())) && field.value === typed) field.value = "";
});
