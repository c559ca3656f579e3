// One object in the table, with the map of its cached ranges.

import * as actions from "./actions.js";
import { element, guardedButton, onPress, setEnabled, setText } from "./dom.js";
import { ago, bytes, percent, readable } from "./format.js";

/** @import {Summary} from "./types.js" */

/**
 * A gradient with a hard stop around each run of equal digits.
 * @param {string} map One digit, 0 to 9, for each hundredth.
 */
function gradient(map) {
  const stops = [...map.matchAll(/(\d)\1*/g)].map(({ 0: run, 1: digit, index }) => {
    // Even a few cached bytes have to show.
    const strength = digit === "0" ? 0 : 28 + 8 * Number(digit);
    const color = `color-mix(in srgb, var(--tone) ${strength}%, var(--track))`;
    return `${color} ${index}% ${index + run.length}%`;
  });
  return `linear-gradient(to right, ${stops.join()})`;
}

/** @param {Summary} summary @returns {[text: string, tone: string]} */
function standing(summary) {
  if (summary.superseded) return ["old version", "warn"];
  if (summary.pinned) return ["pinned", "pin"];
  if (summary.marked) return ["goes first", "warn"];
  return [summary.ttl_seconds < 0 ? "stale" : "", "quiet"];
}

/** @param {Summary} summary */
export function createRow(summary) {
  const name = readable(summary.object);
  const cut = name.split("?")[0].replace(/\/$/, "").lastIndexOf("/") + 1;
  const badge = element("span", "badge");
  const file = element("div", "file", name.slice(cut));
  const title = element("td", "name", file, element("div", "muted", badge, name.slice(0, cut)));
  const [size, used] = [element("td", "size"), element("td", "used")];
  const [map, share] = [element("div", "map"), element("span")];
  const cached = element("td", "cached", element("div", "coverage", map, share));
  const [pin, prefetch] = [element("button"), element("button", "", "Prefetch")];
  const evict = guardedButton("Evict", name, () => actions.evict(summary.object));
  const buttons = element("td", "actions", pin, prefetch, evict);
  title.title = name;
  map.role = "img";
  prefetch.ariaLabel = `Prefetch ${name}`;
  onPress(pin, () => (summary.pinned ? actions.unpin : actions.pin)(summary.object));
  onPress(prefetch, () => actions.prefetch(summary.object));

  /** @param {Summary} latest */
  function update(latest) {
    summary = latest;
    const [text, tone] = standing(summary);
    setText(badge, text);
    badge.hidden = !text;
    badge.dataset.tone = tone;
    setText(size, summary.size_bytes === null ? "unknown" : bytes(summary.size_bytes));
    setText(share, summary.size_bytes === null ? "–" : percent(summary.percent / 100));
    setText(used, ago(summary.last_used_at));
    map.style.backgroundImage = gradient(summary.map);
    map.dataset.tone = summary.pinned ? "pin" : "";
    map.title = map.ariaLabel = `${bytes(summary.cached_bytes)} cached`;
    setText(pin, summary.pinned ? "Unpin" : "Pin");
    pin.ariaLabel = `${pin.textContent} ${name}`;
    setEnabled(pin, !summary.in_collection);
    pin.title = summary.in_collection ? "Unpin its collection" : "";
    setEnabled(prefetch, summary.percent < 100 || summary.ttl_seconds < 0);
    setEnabled(evict, !summary.pinned);
    evict.title = summary.pinned ? "Unpin it first" : "";
  }
  return { node: element("tr", "", title, size, cached, used, buttons), update };
}
