// The object table: searching, sorting and paging.

import { call } from "./api.js";
import { byId, inputById, keyedList, onPress, setEnabled, setText } from "./dom.js";
import { counted } from "./format.js";
import { refreshNow } from "./poll.js";
import { createRow } from "./row.js";

const PAGE_SIZE = 25;
const [search, pinnedOnly] = [inputById("search"), inputById("pinned-only")];
const [previous, next] = [byId("previous"), byId("next")];
const sorters = byId("table").querySelectorAll("button");
const show = keyedList(byId("rows"), (row) => row.version, createRow, byId("objects-title"));

let sort = "name";
let reverse = false;
/** @type {string[]} The bookmarks that lead to this page. */
let trail = [];
/** @type {string | null} */
let following = null;
/** Counts changes of view, to tell an answer that is for an earlier one. */
let view = 0;

/** @param {string[]} bookmarks */
function goTo(bookmarks) {
  [trail, following] = [bookmarks, null];
  view++;
  refreshNow();
}

export async function refresh() {
  const asked = view;
  const query = {
    pattern: search.value.trim(),
    sort,
    reverse: String(reverse),
    limit: String(PAGE_SIZE),
    ...(pinnedOnly.checked && { pinned: "true" }),
    ...(trail.length > 0 && { after: trail[trail.length - 1] }),
  };
  /** @type {import("./types.js").Listing} */
  const listing = await call("GET", "v1/objects", { query });
  if (asked !== view) return;
  const none = listing.objects.length === 0;
  if (none && trail.length > 0) return goTo(trail.slice(0, -1));

  show(listing.objects);
  following = listing.next;
  const filtered = query.pattern !== "" || pinnedOnly.checked;
  byId("table").hidden = byId("pager").hidden = none;
  byId("empty").hidden = !none || filtered;
  byId("no-match").hidden = !none || !filtered;
  const first = trail.length * PAGE_SIZE;
  const range = `${first + 1}–${first + listing.objects.length}`;
  setText(byId("page"), `${range} of ${counted(listing.total, "object")}`);
  setEnabled(previous, trail.length > 0);
  setEnabled(next, following !== null);
  // The API sorts names upwards and numbers downwards.
  const direction = (sort === "name") !== reverse ? "ascending" : "descending";
  for (const button of sorters) {
    if (button.parentElement) button.parentElement.ariaSort = button.value === sort ? direction : null;
  }
}

for (const button of sorters) {
  onPress(button, () => {
    reverse = button.value === sort && !reverse;
    sort = button.value;
    goTo([]);
  });
}
search.addEventListener("input", () => goTo([]));
pinnedOnly.addEventListener("change", () => goTo([]));
onPress(previous, () => goTo(trail.slice(0, -1)));
onPress(next, () => following && goTo([...trail, following]));
document.addEventListener("keydown", (event) => {
  const typing = event.target instanceof HTMLInputElement && event.target.type !== "checkbox";
  if (event.key !== "/" || typing || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  search.focus();
});
