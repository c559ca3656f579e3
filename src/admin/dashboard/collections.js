// Pins of many files each. The section shows only while there are some.

import { unpin } from "./actions.js";
import { call } from "./api.js";
import { byId, element, keyedList, onPress, setText } from "./dom.js";
import { bytes, counted, readable } from "./format.js";

/** @import {Pin} from "./types.js" */

const show = keyedList(byId("collections"), (pin) => pin.object, createItem, byId("objects-title"));

/** @param {Pin} first */
function createItem(first) {
  const name = readable(first.object);
  const [label, bar] = [element("span", "label", name), element("progress")];
  const [detail, reason] = [element("span", "muted"), element("span", "muted reason")];
  const button = element("button", "", "Unpin");
  const node = element("li", "", label, detail, bar, reason, element("div", "buttons", button));
  label.title = bar.ariaLabel = name;
  button.ariaLabel = `Unpin ${name}`;
  onPress(button, () => unpin(first.object));

  /** @param {Pin} pin */
  function update(pin) {
    node.dataset.tone = pin.error ? "bad" : "pin";
    setText(detail, `${counted(pin.objects ?? 0, "object")} · ${bytes(pin.bytes)}${pin.fetching ? " · fetching" : ""}`);
    setText(reason, pin.error ?? "");
    reason.hidden = !pin.error;
    bar.value = pin.fetching ? (pin.percent ?? 0) / 100 : Number(pin.available);
  }
  return { node, update };
}

export async function refresh() {
  /** @type {{pins: Pin[]}} */
  const { pins } = await call("GET", "v1/pins", { query: { collections: "true" } });
  show(pins);
  setText(byId("collections-total"), counted(pins.length, "pin"));
  byId("collections-card").hidden = pins.length === 0;
}
