// Space by disk, in memory and by namespace.

import { byId, setText } from "./dom.js";
import { bytes, counted } from "./format.js";
import { meterList } from "./meter.js";

const showDisks = meterList(byId("disks"));
const showMemory = meterList(byId("memory"));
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
  const { memory } = stats;
  showMemory([
    {
      key: "memory",
      label: "Memory",
      detail: `${bytes(memory.used_bytes)} of ${bytes(memory.size_bytes)} · ${bytes(memory.served_bytes)} served`,
      part: memory.used_bytes,
      whole: memory.size_bytes,
    },
  ]);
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
