// Light or dark: the system's choice, until the button says otherwise.

import { byId } from "./dom.js";

const KEY = "rangecache-theme";
const system = matchMedia("(prefers-color-scheme: dark)");
const button = byId("theme");

const systemTheme = () => (system.matches ? "dark" : "light");
const theme = () => localStorage.getItem(KEY) ?? systemTheme();

function apply() {
  document.documentElement.dataset.theme = theme();
  button.ariaPressed = String(theme() === "dark");
}

button.addEventListener("click", () => {
  const other = theme() === "dark" ? "light" : "dark";
  if (other === systemTheme()) localStorage.removeItem(KEY);
  else localStorage.setItem(KEY, other);
  apply();
});
system.addEventListener("change", apply);
apply();
