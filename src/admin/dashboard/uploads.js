// Writes that have yet to reach their origin. The section shows only while there are some.

import * as actions from "./actions.js";
import { call } from "./api.js";
import { byId, element, guardedButton, keyedList, onPress, setEnabled, setText } from "./dom.js";
import { bytes, counted, duration, readable } from "./format.js";

/** @import {Stats, Upload} from "./types.js" */

const SHOWN = 25;
const TONES = { parked: "bad", sending: "", waiting: "warn", queued: "quiet" };
const ORDER = Object.keys(TONES);
const show = keyedList(byId("uploads"), (upload) => upload.id, createItem, byId("objects-title"));

/** @param {Upload} upload */
function describe({ kind, state, size_bytes, sent_bytes, retry_at }) {
  const sent = state === "sending" ? `${bytes(sent_bytes)} of ` : "";
  const parts = kind === "delete" ? [kind] : [kind, sent + bytes(size_bytes)];
  if (retry_at !== null) parts.push(`retry in ${duration(Math.max(0, retry_at - Date.now()) / 1000)}`);
  return parts.join(" · ");
}

/** @param {Upload} first */
function createItem(first) {
  const name = readable(first.object);
  const [badge, bar] = [element("span", "badge"), element("progress")];
  const [detail, reason] = [element("span", "muted"), element("span", "muted reason")];
  const label = element("span", "label", badge, name);
  const [retry, download] = [element("button", "", "Retry"), element("button", "", "Export")];
  const overwrite = guardedButton("Overwrite", name, () => actions.overwrite(first));
  const discard = guardedButton("Discard", name, () => actions.discard(first));
  const buttons = element("div", "buttons", retry, download, overwrite, discard);
  const node = element("li", "", label, detail, bar, reason, buttons);
  label.title = bar.ariaLabel = name;
  retry.ariaLabel = `Retry ${name}`;
  download.ariaLabel = `Export ${name}`;
  overwrite.title = "What the origin has is lost";
  discard.title = "The unsent writes are lost";
  onPress(retry, () => actions.retry(first));
  onPress(download, () => actions.download(first));

  /** @param {Upload} upload */
  function update(upload) {
    node.dataset.tone = TONES[upload.state];
    setText(badge, upload.state);
    setText(detail, describe(upload));
    setText(reason, upload.reason ?? "");
    reason.hidden = !upload.reason;
    bar.value = upload.state === "sending" ? upload.sent_bytes / Math.max(1, upload.size_bytes) : 0;
    setEnabled(retry, upload.state === "parked" || upload.state === "waiting");
    setEnabled(download, upload.kind !== "delete");
    setEnabled(overwrite, upload.state === "parked");
  }
  return { node, update };
}

/** @param {Stats} stats */
export async function refresh({ uploads: { queued, dirty_bytes } }) {
  /** @type {{uploads: Upload[]}} */
  const { uploads } = queued > 0 ? await call("GET", "v1/uploads") : { uploads: [] };
  uploads.sort((a, b) => ORDER.indexOf(a.state) - ORDER.indexOf(b.state));
  show(uploads.slice(0, SHOWN));
  const some = uploads.length > SHOWN ? `${SHOWN} of ` : "";
  setText(byId("uploads-total"), `${some}${counted(uploads.length, "upload")} · ${bytes(dirty_bytes)} unsent`);
  byId("uploads-card").hidden = uploads.length === 0;
}
