import { constants } from "node:fs";
import type { Worker } from "node:worker_threads";

/** The longest that one disk can block the daemon, however long the kernel waits for it. */
const OPEN_TIMEOUT_MS = 250;
const THREAD_START_MS = 5000;
const THREAD_IDLE_MS = 5000;
/** How long a slow disk's late answer is reused, since a new probe would be late too. */
const LATE_ANSWER_MS = 10_000;
/** Without O_NONBLOCK, opening a CD drive closes its tray. */
const EXCLUSIVE = constants.O_RDONLY | constants.O_EXCL | constants.O_NONBLOCK;

/** The values of the number that the thread shares. */
const SENT = 0;
const OPENING = 1;
const FREE = 2;
const BUSY = 3;

const PROGRAM = `
const { closeSync, openSync } = require("node:fs");
const { parentPort, workerData: { progress, flags } } = require("node:worker_threads");
const report = (value) => (Atomics.store(progress, 0, value), Atomics.notify(progress, 0));
const isBusy = (node) => {
  try {
    closeSync(openSync(node, flags));
    return false;
  } catch (error) {
    return error.code === "EBUSY";
  }
};
parentPort.on("message", (node) => {
  report(${OPENING});
  report(isBusy(node) ? ${BUSY} : ${FREE});
  parentPort.postMessage(null);
});`;

interface Thread {
  worker: Worker;
  progress: Int32Array;
}

/** "silent" while the disk has not answered. */
type ProbeResult = "free" | "busy" | "silent";

/**
 * Finds users inside the kernel that no table shows, such as ZFS or a mount after `umount -l`. Only an exclusive open
 * reveals them, and that talks to the disk. So a thread does it, and is left behind if the disk takes too long.
 */
export class ExclusiveUse {
  private thread: Thread | undefined;
  private idleTimer: NodeJS.Timeout | undefined;
  private readonly silentDisks = new Set<string>();
  private readonly lateAnswers = new Map<string, ProbeResult>();

  constructor(
    private readonly timeoutMs: number = OPEN_TIMEOUT_MS,
    private readonly flags: number = EXCLUSIVE,
  ) {}

  /** `node` is on `disk`. */
  probe(disk: string, node: string): ProbeResult {
    return this.lateAnswers.get(node) ?? (this.silentDisks.has(disk) ? "silent" : this.ask(disk, node));
  }

  private ask(disk: string, node: string): ProbeResult {
    const thread = this.thread ?? this.startThread();
    const { worker, progress } = thread;
    clearTimeout(this.idleTimer);
    Atomics.store(progress, 0, SENT);
    worker.postMessage(node);
    Atomics.wait(progress, 0, SENT, THREAD_START_MS);
    Atomics.wait(progress, 0, OPENING, this.timeoutMs);

    const result = resultOf(thread);
    this.thread = result === "silent" ? undefined : thread;
    if (result === "silent") this.abandon(thread, disk, node);
    else this.idleTimer = setTimeout(() => this.endThread(), THREAD_IDLE_MS).unref();
    return result;
  }

  private abandon(thread: Thread, disk: string, node: string): void {
    this.silentDisks.add(disk);
    const onMessage = (): void => {
      const result = resultOf(thread);
      // The messages for its earlier jobs may arrive only now.
      if (result === "silent") return;
      void thread.worker.off("message", onMessage).terminate();
      this.lateAnswers.set(node, result);
      setTimeout(() => this.lateAnswers.delete(node), LATE_ANSWER_MS).unref();
    };
    thread.worker.on("message", onMessage).on("exit", () => this.silentDisks.delete(disk));
    thread.worker.unref();
  }

  private startThread(): Thread {
    // Loaded only now, and without `import()`, which could not be awaited here.
    const { Worker } = process.getBuiltinModule("node:worker_threads");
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

function resultOf({ progress }: Thread): ProbeResult {
  const value = Atomics.load(progress, 0);
  return value === FREE ? "free" : value === BUSY ? "busy" : "silent";
}
