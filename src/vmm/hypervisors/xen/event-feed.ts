import { type ChildProcess, spawn } from "node:child_process";
import { createInterface } from "node:readline";
import { now } from "../../../common/clock.ts";
import type { Log } from "../../../common/log.ts";
import { run } from "../../../common/run.ts";
import { Timer } from "../../../common/timer.ts";

/** A program that ran this long was working, so it is restarted without a long delay. */
const STABLE_MS = 10_000;
const PROBE_TIMEOUT_MS = 5000;
/** Options of setpriv that make the kernel end the child when this process ends, even by `kill -9`. */
const DIE_WITH_PARENT = ["--pdeathsig", "KILL"];

interface FeedListener {
  line(text: string): void;
  /** The program has ended after printing something. Events are missed until it is restarted and prints again. */
  lost(): void;
}

const feeds = new Map<string, Feed>();

/**
 * Keeps a program running that prints a line per event, until the returned function is called.
 * Everyone who follows the same command shares one process.
 */
export function followEvents(program: string, args: readonly string[], log: Log, listener: FeedListener): () => void {
  const key = JSON.stringify([program, args]);
  const feed = feeds.get(key) ?? new Feed(program, args, log);
  feeds.set(key, feed);
  feed.listeners.add(listener);
  return () => {
    if (!feed.listeners.delete(listener) || feed.listeners.size > 0) return;
    feeds.delete(key);
    feed.stop();
  };
}

class Feed {
  readonly listeners = new Set<FeedListener>();
  private child?: ChildProcess;
  private readonly restart = new Timer();
  private lastErrorText = "";

  constructor(
    private readonly program: string,
    args: readonly string[],
    private readonly log: Log,
  ) {
    void hasSetpriv().then((has) =>
      this.start(has ? ["setpriv", ...DIE_WITH_PARENT, program, ...args] : [program, ...args]),
    );
  }

  stop(): void {
    this.restart.close();
    this.child?.kill("SIGKILL");
  }

  private start(command: [string, ...string[]]): void {
    if (this.restart.closed) return;
    const startedAt = now();
    let hasPrinted = false;
    let errorText = "";
    const ended = (): void => {
      if (this.restart.closed) return;
      const cause = errorText.trim().split("\n").at(-1) || "it ended";
      if (cause !== this.lastErrorText) this.log.warn(`No events from ${this.program} for now, trying again: ${cause}`);
      this.lastErrorText = cause;
      if (now() - startedAt > STABLE_MS) this.restart.reset();
      this.restart.retry(() => this.start(command));
      if (hasPrinted) for (const listener of this.listeners) listener.lost();
    };
    const failed = (error: unknown): void => {
      errorText = String(error);
    };

    try {
      const [file, ...args] = command;
      const child = spawn(file, args, { env: { ...process.env, LC_ALL: "C" }, stdio: ["ignore", "pipe", "pipe"] });
      this.child = child.on("error", failed).on("close", ended);
      // Out of descriptors, Node makes no pipes and reports that as an event.
      if (!child.stdout) return;
      child.stderr.setEncoding("utf8").on("data", (text: string) => {
        errorText = (errorText + text).slice(-1000);
      });
      createInterface(child.stdout).on("line", (text) => {
        if (text === "" || this.restart.closed) return;
        hasPrinted = true;
        this.lastErrorText = "";
        for (const listener of this.listeners) listener.line(text);
      });
    } catch (error) {
      failed(error);
      ended();
    }
  }
}

/** BusyBox has a setpriv without the option. */
function hasSetpriv(): Promise<boolean> {
  return run("setpriv", [...DIE_WITH_PARENT, "true"], { timeoutMs: PROBE_TIMEOUT_MS }).then(
    ({ exitCode, timedOut }) => exitCode === 0 || timedOut,
    () => false,
  );
}
