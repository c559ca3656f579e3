// Starts the page. A section is a module with a `refresh`, listed in SECTIONS.

import { call } from "./api.js";
import * as collections from "./collections.js";
import { byId, inputById } from "./dom.js";
import * as flights from "./flights.js";
import * as jobs from "./jobs.js";
import * as objects from "./objects.js";
import { poll, refreshNow } from "./poll.js";
import * as space from "./space.js";
import { showFailure, showHealth } from "./status.js";
import "./theme.js";
import { setToken, takeTokenFromAddress } from "./token.js";
import * as traffic from "./traffic.js";
import * as uploads from "./uploads.js";

/** @type {{refresh: (stats: import("./types.js").Stats) => void | Promise<void>}[]} */
const SECTIONS = [traffic, space, flights, jobs, collections, uploads, objects];

async function refresh() {
  try {
    const stats = await call("GET", "v1/stats");
    const results = await Promise.allSettled(SECTIONS.map((section) => section.refresh(stats)));
    const failed = results.find((result) => result.status === "rejected");
    if (failed) throw failed.reason;
    showHealth(stats);
  } catch (error) {
    showFailure(error);
  }
}

byId("gate").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(inputById("token").value);
  inputById("token").value = "";
  refreshNow();
});
addEventListener("hashchange", () => {
  takeTokenFromAddress();
  refreshNow();
});
takeTokenFromAddress();
poll(refresh);
