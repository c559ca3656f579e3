// Numbers and names as people read them.

const UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

/** @param {number} count */
export function bytes(count) {
  let unit = 0;
  for (; count >= 1023.5 && unit < UNITS.length - 1; unit++) count /= 1024;
  return `${count.toFixed(unit > 0 && count < 99.95 ? 1 : 0)} ${UNITS[unit]}`;
}

/** @param {number} perSecond */
export const rate = (perSecond) => `${bytes(perSecond)}/s`;

/**
 * Never rounds to none or to all.
 * @param {number} ratio
 */
export function percent(ratio) {
  if (ratio > 0 && ratio < 0.01) return "<1%";
  return `${Math.min(Math.round(ratio * 100), ratio < 1 ? 99 : 100)}%`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 60) return `${Math.ceil(seconds)} s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 2 * 86400) return `${Math.floor(seconds / 3600)} h`;
  return `${Math.floor(seconds / 86400)} days`;
}

/** @param {number} time Milliseconds since 1970. */
export function ago(time) {
  const seconds = (Date.now() - time) / 1000;
  return seconds < 10 ? "just now" : `${duration(seconds)} ago`;
}

/** @param {number} count @param {string} noun */
export const counted = (count, noun) =>
  `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/**
 * Invisible characters stay encoded, since they could disguise a name.
 * @param {string} name
 */
export function readable(name) {
  try {
    return decodeURI(name).replace(/[\p{Cc}\p{Cf}]/gu, encodeURIComponent);
  } catch {
    return name;
  }
}
