// Space by disk and by namespace.

import { byId, setText } from "./dom.js";
import { bytes, counted } from "./format.js";
import { meterList } from "./meter.js";

const showDisks = meterList(byId("disks"));
const showNamespaces = meterList(byId("namespaces"));

/** @param {import("./types.js").Stats} stats */
export function refresh(stats) {
  const total = `${bytes(stats.used_bytes)} used · ${bytes(stats.pinned_bytes)} pinned`;
  setText(byId("space-total"), total);
  showDisks(
    stats.directories.map(({ path, state, used_bytes, limit_bytes }) => ({
      key: path,
      label: path,
      detail: state === "ok" ? `${bytes(used_bytes)} of ${bytes(limit_bytes)}` : state,
      part: used_bytes,
      whole: limit_bytes,
      tone: state === "ok" ? "" : "bad",
    })),
  );
  showNamespaces(
    stats.namespaces.map(({ prefix, objects, used_bytes }) => ({
      key: prefix,
      label: prefix || "/",
      detail: `${counted(objects, "object")} · ${bytes(used_bytes)}`,
      part: used_bytes,
      whole: stats.used_bytes,
      tone: "quiet",
    })),
  );
}
