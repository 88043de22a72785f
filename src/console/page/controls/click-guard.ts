// A button ignores clicks just after it has appeared or moved, because the user was aiming at something else.
import type { RefObject } from "preact";
import { useLayoutEffect, useState } from "preact/hooks";

const SETTLE_MS = 600;
const TOLERANCE_PX = 3;

interface Watched {
  x: number;
  y: number;
  settledAt: number;
  onMove(): void;
}

const watched = new Map<Element, Watched>();
let pressedAt = 0;
let knownScroll = 0;
let knownHeight = 0;

function positionOf(element: Element): { x: number; y: number } {
  const { left, top } = element.getBoundingClientRect();
  return { x: left + scrollX, y: top + scrollY };
}

/** When the page's height changes, the browser may scroll it, which moves everything. */
function wasScrolledByLayout(): boolean {
  const height = document.documentElement.scrollHeight;
  const scrolled = height !== knownHeight && scrollY !== knownScroll;
  knownHeight = height;
  return scrolled;
}

function noteMoves(): void {
  const allMoved = wasScrolledByLayout();
  for (const [element, entry] of watched) {
    const { x, y } = positionOf(element);
    if (!allMoved && Math.hypot(x - entry.x, y - entry.y) <= TOLERANCE_PX) continue;
    Object.assign(entry, { x, y, settledAt: performance.now() + SETTLE_MS });
    entry.onMove();
  }
}

export function watchLayout(root: Element): void {
  const changes = { childList: true, characterData: true, attributeFilter: ["open"], subtree: true };
  new MutationObserver(noteMoves).observe(root, changes);
  addEventListener("scroll", () => (knownScroll = scrollY));
  addEventListener("resize", noteMoves);
  addEventListener("pointerdown", () => (pressedAt = performance.now()), { capture: true });
}

/** Whether the element had been still for a while when the pointer went down. */
export function wasSteadyWhenPressed(element: Element): boolean {
  return pressedAt >= (watched.get(element)?.settledAt ?? Number.POSITIVE_INFINITY);
}

/** Watches an element. True while it is new or has just moved. */
export function useSettling(ref: RefObject<Element | null>): boolean {
  const [settling, setSettling] = useState(true);
  useLayoutEffect(() => {
    const element = ref.current;
    if (element === null) return undefined;
    let timer: number | undefined;
    const onMove = (): void => {
      setSettling(true);
      clearTimeout(timer);
      timer = window.setTimeout(() => setSettling(false), SETTLE_MS + 1);
    };
    watched.set(element, { ...positionOf(element), settledAt: performance.now() + SETTLE_MS, onMove });
    onMove();
    return () => {
      clearTimeout(timer);
      watched.delete(element);
    };
  }, [ref]);
  return settling;
}
