import { type Context, createContext } from "preact";
import { useContext, useEffect, useState } from "preact/hooks";
import type { Daemon } from "./daemon.ts";
import type { Model } from "./model.ts";
import type { Tasks } from "./tasks.ts";

interface Shared {
  model: Model;
  request: Daemon["request"];
  tasks: Tasks;
}

export const DaemonContext: Context<Shared> = createContext(null as unknown as Shared);

export function useDaemon(): Shared {
  return useContext(DaemonContext);
}

/** Whole seconds until `time`, kept current. */
export function useSecondsUntil(time: number): number {
  const [, redraw] = useState(0);
  const leftMs = Math.max(0, time - Date.now());
  useEffect(() => {
    const timer = leftMs > 0 ? setTimeout(() => redraw((count) => count + 1), leftMs % 1000 || 1000) : undefined;
    return () => clearTimeout(timer);
  });
  return Math.ceil(leftMs / 1000);
}
