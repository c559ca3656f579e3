// The admin token: taken out of the address bar, and kept for the life of the tab.

const KEY = "rangecache-token";

export const token = () => sessionStorage.getItem(KEY) ?? "";

/** @param {string} value */
export function setToken(value) {
  sessionStorage.setItem(KEY, value.trim());
}

export function takeTokenFromAddress() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (given === null) return;
  setToken(given);
  history.replaceState(null, "", location.pathname);
}
