// The state of the page as a whole: healthy, degraded, locked or cut off.

import { ApiError } from "./api.js";
import { byId, setText } from "./dom.js";
import { duration } from "./format.js";
import { token } from "./token.js";

const [board, gate] = [byId("board"), byId("gate")];

/** @param {string} health @param {string} tone @param {string} [trouble] */
function show(health, tone, trouble = "") {
  setText(byId("health"), health);
  byId("health").dataset.tone = tone;
  setText(byId("trouble"), trouble);
  byId("trouble").hidden = !trouble;
  byId("down").hidden = health !== "Unreachable";
  board.classList.toggle("stale", health === "Unreachable");
}

/** @param {import("./types.js").Stats} stats */
export function showHealth({ version, uptime_seconds, loading, health }) {
  [board.hidden, gate.hidden] = [false, true];
  setText(byId("server"), `${version} · up ${duration(uptime_seconds)}`);
  if (health.reasons.length > 0) show("Degraded", "warn", health.reasons.join(" · "));
  else if (loading) show("Reading the index", "quiet");
  else show("Healthy", "");
}

/** @param {unknown} error */
export function showFailure(error) {
  const status = error instanceof ApiError ? error.status : undefined;
  if (status === 0) return show("Unreachable", "bad");
  if (status !== 401) {
    board.hidden = false;
    return show("Degraded", "warn", error instanceof Error ? error.message : String(error));
  }
  show("Locked", "quiet");
  setText(byId("gate-title"), token() ? "That token was refused" : "This page needs the admin token");
  if (!gate.hidden) return;
  [board.hidden, gate.hidden] = [true, false];
  byId("token").focus();
}
