const ANCHOR = "[data-anchor]";

/** The anchors around an element, innermost first. */
function anchorsAround(element: Element | null): string[] {
  const anchor = element?.closest<HTMLElement>(ANCHOR);
  return anchor ? [anchor.dataset.anchor ?? "", ...anchorsAround(anchor.parentElement)] : [];
}

/**
 * When an update removes the focused control, focus goes to the card that held it, wherever that is now, or else to
 * the section around it. Never to another button, where the next Enter would do something.
 */
export function keepFocus(root: Element): void {
  let focused: Element | null = null;
  let anchors: string[] = [];
  addEventListener("focusin", () => {
    if (document.activeElement?.closest("dialog")) return;
    focused = document.activeElement;
    anchors = anchorsAround(focused);
  });
  new MutationObserver(() => {
    if (focused === null || focused.isConnected || document.activeElement !== document.body) return;
    const present = [...root.querySelectorAll<HTMLElement>(ANCHOR)];
    const [nearest] = anchors.flatMap((name) => present.filter((element) => element.dataset.anchor === name));
    nearest?.focus({ preventScroll: true });
  }).observe(root, { childList: true, subtree: true });
}
