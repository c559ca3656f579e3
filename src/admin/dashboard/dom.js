// Building and updating elements. Nothing here parses markup, so text stays text.

/** @param {string} id */
export function byId(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`#${id} is not in the page`);
  return found;
}

/** @param {string} id */
export const inputById = (id) => /** @type {HTMLInputElement} */ (byId(id));

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {string} [className] @param {(Node | string)[]} children
 */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/**
 * Leaves equal text alone, which keeps a selection and spares screen readers a repeat.
 * @param {Element} target @param {string} text
 */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

/**
 * A button that is really disabled would drop the focus.
 * @param {HTMLElement} button @param {boolean} enabled
 */
export function setEnabled(button, enabled) {
  button.setAttribute("aria-disabled", String(!enabled));
}

/** @param {HTMLElement} button @param {() => unknown} action */
export function onPress(button, action) {
  button.addEventListener("click", () => {
    if (button.getAttribute("aria-disabled") !== "true") action();
  });
}

/**
 * Asks for a second press, for what is slow or impossible to undo.
 * @param {string} verb @param {string} name @param {() => unknown} action
 */
export function guardedButton(verb, name, action) {
  const button = element("button");
  /** @param {boolean} armed */
  function arm(armed) {
    button.textContent = armed ? "Sure?" : verb;
    button.ariaLabel = `${armed ? "Sure? " : ""}${verb} ${name}`;
    button.dataset.tone = armed ? "bad" : "";
  }
  arm(false);
  onPress(button, () => {
    const armed = button.dataset.tone === "bad";
    arm(!armed);
    if (armed) action();
  });
  button.addEventListener("blur", () => arm(false));
  button.addEventListener("keydown", ({ key }) => key === "Escape" && arm(false));
  return button;
}

/**
 * @template Item
 * @typedef {{node: HTMLElement, update: (item: Item) => void}} View
 */

/**
 * Keeps one child of `parent` for each item, updated in place so that the focus stays.
 * @template Item
 * @param {HTMLElement} parent
 * @param {(item: Item) => string} keyOf
 * @param {(item: Item) => View<Item>} create
 * @param {HTMLElement} [refuge] Takes the focus when the child that has it goes.
 * @returns {(items: Item[]) => void}
 */
export function keyedList(parent, keyOf, create, refuge) {
  /** @type {Map<string, View<Item>>} */
  let views = new Map();
  return (items) => {
    const before = views;
    views = new Map();
    for (const item of items) {
      const view = before.get(keyOf(item)) ?? create(item);
      view.update(item);
      views.set(keyOf(item), view);
    }
    for (const [key, { node }] of before) {
      if (views.has(key)) continue;
      if (node.contains(document.activeElement)) refuge?.focus({ preventScroll: true });
      node.remove();
    }
    [...views.values()].forEach(({ node }, index) => {
      if (node.contains(document.activeElement)) {
        // Moving it would blur it, so the others move around it.
        while (parent.children[index] !== node) parent.append(parent.children[index]);
      } else if (parent.children[index] !== node) {
        parent.insertBefore(node, parent.children[index] ?? null);
      }
    });
  };
}
