// Transfers from origins that are under way.

import { call } from "./api.js";
import { byId, setText } from "./dom.js";
import { duration, rate, readable } from "./format.js";
import { meterList } from "./meter.js";

/** @import {Flight} from "./types.js" */

const SHOWN = 6;
const show = meterList(byId("flights"));

/** @param {Flight} flight */
function meter(flight) {
  const { received_bytes: part, remaining_bytes: remaining, seconds_left: seconds } = flight;
  const left = seconds === null ? "" : ` · ${duration(seconds)} left`;
  return {
    key: `${flight.first_byte} ${flight.object}`,
    label: readable(flight.object),
    detail: flight.resting ? "waiting for its readers" : rate(flight.bytes_per_second) + left,
    part,
    whole: remaining === null ? null : part + remaining,
  };
}

export async function refresh() {
  /** @type {{flights: Flight[]}} */
  const { flights } = await call("GET", "v1/flights");
  show(flights.slice(0, SHOWN).map(meter));
  const more = flights.length > SHOWN ? `and ${flights.length - SHOWN} more` : "";
  setText(byId("flights-note"), flights.length ? more : "Nothing is arriving from an origin.");
}
