import { constants } from "node:fs";
import { createRequire } from "node:module";
import type { Worker } from "node:worker_threads";

/** The longest that one disk can block the daemon, however long the kernel waits for it. */
const OPEN_TIMEOUT_MS = 250;
const THREAD_START_MS = 5000;
const THREAD_IDLE_MS = 5000;
/** How long a slow disk's answer stands in for a new one, which would be late again. */
const LATE_ANSWER_MS = 10_000;
/** Without O_NONBLOCK, opening a CD drive closes its tray. */
const EXCLUSIVE = constants.O_RDONLY | constants.O_EXCL | constants.O_NONBLOCK;

/** The shared number is one of these, or the index of the first node that is held, or -1. */
const SENT = -3;
const OPENING = -2;

const PROGRAM = `
const { closeSync, openSync } = require("node:fs");
const { parentPort, workerData: { progress, flags } } = require("node:worker_threads");
const report = (value) => (Atomics.store(progress, 0, value), Atomics.notify(progress, 0));
const isHeld = (node) => {
  try {
    closeSync(openSync(node, flags));
    return false;
  } catch (error) {
    return error.code === "EBUSY";
  }
};
parentPort.on("message", (nodes) => {
  report(${OPENING});
  report(nodes.findIndex(isHeld));
  parentPort.postMessage(null);
});`;

interface Thread {
  worker: Worker;
  progress: Int32Array;
}

/** The first node that is held, if any; or "silent" while the disk has not answered. */
export type ProbeResult = { held: string | undefined } | "silent";

/**
 * Finds users that no table shows, such as ZFS, mkfs or a mount in another namespace. Only an exclusive open reveals
 * them, and that talks to the disk. So a thread does it, and is left behind if the disk takes too long.
 */
export class ExclusiveUse {
  private thread: Thread | undefined;
  private idleTimer: NodeJS.Timeout | undefined;
  /** By disk: what to call once it has answered, by asker. */
  private readonly silent = new Map<string, Map<string, () => void>>();
  private readonly lateAnswers = new Map<string, ProbeResult>();

  constructor(
    private readonly timeoutMs: number = OPEN_TIMEOUT_MS,
    private readonly flags: number = EXCLUSIVE,
  ) {}

  /** `nodes` are on `disk`. After "silent", `asker.retry` is called when it is worth asking again. */
  find(disk: string, nodes: readonly string[], asker: { id: string; retry(): void }): ProbeResult {
    if (nodes.length === 0) return { held: undefined };
    const result = this.lateAnswers.get(String(nodes)) ?? (this.silent.has(disk) ? "silent" : this.ask(disk, nodes));
    if (result === "silent") this.silent.get(disk)?.set(asker.id, asker.retry);
    return result;
  }

  private ask(disk: string, nodes: readonly string[]): ProbeResult {
    const thread = this.thread ?? this.startThread();
    const { worker, progress } = thread;
    clearTimeout(this.idleTimer);
    Atomics.store(progress, 0, SENT);
    worker.postMessage(nodes);
    Atomics.wait(progress, 0, SENT, THREAD_START_MS);
    Atomics.wait(progress, 0, OPENING, this.timeoutMs);

    const result = resultOf(thread, nodes);
    this.thread = result === "silent" ? undefined : thread;
    if (result === "silent") this.abandon(thread, disk, nodes);
    else this.idleTimer = setTimeout(() => this.endThread(), THREAD_IDLE_MS).unref();
    return result;
  }

  private abandon(thread: Thread, disk: string, nodes: readonly string[]): void {
    const askers = new Map<string, () => void>();
    this.silent.set(disk, askers);
    const forget = (): void => void (this.silent.get(disk) === askers && this.silent.delete(disk));
    const onMessage = (): void => {
      const result = resultOf(thread, nodes);
      // The messages for its earlier jobs may arrive only now.
      if (result === "silent") return;
      void thread.worker.off("message", onMessage).terminate();
      forget();
      this.lateAnswers.set(String(nodes), result);
      setTimeout(() => this.lateAnswers.delete(String(nodes)), LATE_ANSWER_MS).unref();
      for (const retry of askers.values()) retry();
    };
    thread.worker.on("message", onMessage).on("exit", forget).unref();
  }

  private startThread(): Thread {
    // Loaded only now, and without `import()`, which could not be awaited here.
    const { Worker } = createRequire("/")("node:worker_threads") as typeof import("node:worker_threads");
    const progress = new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT));
    const worker = new Worker(PROGRAM, { eval: true, execArgv: [], workerData: { progress, flags: this.flags } });
    // One that cannot start leaves its disk silent, and the next question gets a new one.
    worker.on("error", () => {}).unref();
    return { worker, progress };
  }

  private endThread(): void {
    void this.thread?.worker.terminate();
    this.thread = undefined;
  }
}

function resultOf({ progress }: Thread, nodes: readonly string[]): ProbeResult {
  const value = Atomics.load(progress, 0);
  return value === SENT || value === OPENING ? "silent" : { held: nodes[value] };
}
