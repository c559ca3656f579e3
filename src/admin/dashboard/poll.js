// The refresh loop. One refresh runs at a time, so an old answer never replaces a newer one.

const PAUSE_MS = 1000;

let wanted = false;
let wake = () => {};

export function refreshNow() {
  wanted = true;
  wake();
}

/** @param {() => Promise<void>} refresh */
export async function poll(refresh) {
  document.addEventListener("visibilitychange", refreshNow);
  for (;;) {
    wanted = false;
    if (!document.hidden) await refresh();
    if (wanted) continue;
    await new Promise((resolve) => {
      wake = () => resolve(undefined);
      setTimeout(resolve, PAUSE_MS);
    });
  }
}
