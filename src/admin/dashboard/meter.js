// A list of labelled bars, as used for disks, namespaces, flights and jobs.

import { element, keyedList, onPress, setText } from "./dom.js";

/**
 * @typedef {object} Meter
 * @property {string} key
 * @property {string} label
 * @property {string} detail
 * @property {number} part
 * @property {number | null} whole
 * @property {string} [tone]
 * @property {() => unknown} [cancel]
 */

/** @param {HTMLElement} list @param {HTMLElement} [refuge] See `keyedList`. */
export function meterList(list, refuge) {
  /** @param {Meter} meter */
  function create(meter) {
    const [label, detail] = [element("span", "label"), element("span", "muted")];
    const [bar, cancel] = [element("progress"), element("button", "", "Cancel")];
    const node = element("li", "", label, detail, bar, cancel);
    onPress(cancel, () => meter.cancel?.());
    /** @param {Meter} latest */
    function update(latest) {
      meter = latest;
      setText(label, meter.label);
      setText(detail, meter.detail);
      label.title = bar.ariaLabel = meter.label;
      bar.value = meter.whole ? meter.part / meter.whole : 0;
      node.dataset.tone = meter.tone ?? "";
      if (!meter.cancel && document.activeElement === cancel) refuge?.focus();
      cancel.hidden = !meter.cancel;
      cancel.ariaLabel = `Cancel ${meter.label}`;
    }
    return { node, update };
  }
  return keyedList(list, (meter) => meter.key, create, refuge);
}
