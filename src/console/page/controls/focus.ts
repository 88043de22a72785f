const ANCHOR = "[data-anchor]";

/** The anchors around an element, innermost first. */
function anchorsAround(element: Element | null): string[] {
  const anchor = element?.closest<HTMLElement>(ANCHOR);
  return anchor ? [anchor.dataset.anchor ?? "", ...anchorsAround(anchor.parentElement)] : [];
}

function isInSight(element: Element): boolean {
  const { top, bottom } = element.getBoundingClientRect();
  return top >= 0 && bottom <= innerHeight;
}

/**
 * When an update removes the focused control, focus goes to the row that held it, wherever that is now, or else to
 * the section around it. Never to another button, where the next Enter would do something.
 * The page scrolls after the row, unless the user had scrolled away from it.
 */
export function keepFocus(root: Element): void {
  let focused: Element | null = null;
  let anchors: string[] = [];
  let isWatched = false;
  addEventListener("focusin", () => {
    if (document.activeElement?.closest("dialog")) return;
    focused = document.activeElement;
    anchors = anchorsAround(focused);
    isWatched = true;
  });
  addEventListener("scroll", () => (isWatched = focused !== null && isInSight(focused)));
  new MutationObserver(() => {
    if (focused === null || focused.isConnected || document.activeElement !== document.body) return;
    const present = [...root.querySelectorAll<HTMLElement>(ANCHOR)];
    const [nearest] = anchors.flatMap((name) => present.filter((element) => element.dataset.anchor === name));
    if (!nearest) return;
    if (isWatched && nearest.matches("li")) {
      nearest.closest("details")?.setAttribute("open", "");
      if (!isInSight(nearest)) nearest.scrollIntoView({ block: "center" });
    }
    nearest.focus({ preventScroll: true });
    isWatched = isInSight(nearest);
  }).observe(root, { childList: true, subtree: true });
}
