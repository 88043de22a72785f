import { type Context, createContext } from "preact";
import { useContext, useEffect, useState } from "preact/hooks";
import { messageOf } from "../../common/failure.ts";
import type { Daemon } from "./daemon.ts";
import type { Model } from "./model.ts";

interface Shared {
  model: Model;
  request: Daemon["request"];
}

export const DaemonContext: Context<Shared> = createContext(null as unknown as Shared);

export function useDaemon(): Shared {
  return useContext(DaemonContext);
}

export interface Task {
  /** The name of the work under way. */
  pending: string | null;
  error: string | null;
  run(name: string, work: () => Promise<unknown>): void;
}

/** The progress of requests, one at a time for each key. */
export function useTasks(): (key: string) => Task {
  const [states, setStates] = useState<Record<string, Omit<Task, "run">>>({});
  return (key) => {
    const report = (pending: string | null, error: string | null): void =>
      setStates((before) => ({ ...before, [key]: { pending, error } }));
    const run: Task["run"] = (name, work) => {
      report(name, null);
      work().then(
        () => report(null, null),
        (error: unknown) => report(null, messageOf(error)),
      );
    };
    return { pending: null, error: null, ...states[key], run };
  };
}

export function useTask(): Task {
  return useTasks()("only");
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
