// What a person can ask of the cache, and the notice that says how it went.

import { call } from "./api.js";
import { byId, element } from "./dom.js";
import { readable } from "./format.js";
import { refreshNow } from "./poll.js";

/** @import {Upload} from "./types.js" */

const notice = byId("notice");
let timer = 0;

/**
 * @param {Promise<unknown>} request @param {string} success
 * @returns {Promise<boolean>} Whether it was accepted.
 */
async function report(request, success) {
  const refusal = await request.then(() => null, (/** @type {Error} */ error) => error);
  notice.textContent = refusal?.message ?? success;
  notice.dataset.tone = refusal ? "bad" : "";
  clearTimeout(timer);
  timer = setTimeout(() => notice.replaceChildren(), refusal ? 12_000 : 4000);
  refreshNow();
  return !refusal;
}

/** @param {string} object */
export const prefetch = (object) =>
  report(call("POST", "v1/prefetch", { body: { objects: [object] } }), `Prefetching ${readable(object)}`);

/** @param {string} object */
export const pin = (object) =>
  report(call("POST", "v1/pins", { body: { objects: [object] } }), `Pinning ${readable(object)}`);

/** @param {string} object */
export const unpin = (object) =>
  report(call("DELETE", "v1/pins", { query: { object } }), `Unpinned ${readable(object)}`);

/** @param {string} object */
export const evict = (object) =>
  report(call("POST", "v1/evict", { body: { object } }), `Evicted ${readable(object)}`);

/** @param {import("./types.js").Job} job */
export const cancel = (job) =>
  report(call("DELETE", `v1/jobs/${job.id}`), `Cancelled ${readable(job.object)}`);

/** @param {Upload} upload */
export const retry = ({ object, id }) =>
  report(call("POST", "v1/uploads/retry", { body: { object: id } }), `Retrying ${readable(object)}`);

/** @param {Upload} upload */
export const overwrite = ({ object, id }) =>
  report(call("POST", "v1/uploads/overwrite", { body: { object: id } }), `Overwriting ${readable(object)}`);

/** @param {Upload} upload */
export const discard = ({ object, id }) =>
  report(call("DELETE", "v1/uploads", { query: { object: id } }), `Discarded ${readable(object)}`);

/**
 * A plain link could not carry the token.
 * @param {Upload} upload
 */
async function save({ object, id }) {
  const link = element("a");
  link.href = URL.createObjectURL(await call("GET", "v1/uploads/export", { query: { object: id }, file: true }));
  link.download = readable(object.slice(object.lastIndexOf("/") + 1));
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

/** @param {Upload} upload */
export const download = (upload) => report(save(upload), `Downloading ${readable(upload.object)}`);
