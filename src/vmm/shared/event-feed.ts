import { type ChildProcess, spawn } from "node:child_process";
import { createInterface } from "node:readline";
import { Backoff } from "../../common/backoff.ts";
import { now } from "../../common/clock.ts";
import type { Log } from "../../common/log.ts";
import { run } from "../../common/run.ts";

/** A program that ran this long was working, so it is restarted without a long delay. */
const STABLE_MS = 10_000;
const PROBE_TIMEOUT_MS = 5000;
/** Options of setpriv that make the kernel end the child when this process ends, even by `kill -9`. */
const DIE_WITH_PARENT = ["--pdeathsig", "KILL"];

export interface FeedListener {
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
  private restart?: NodeJS.Timeout;
  private readonly backoff = new Backoff();
  private stopped = false;
  private lastErrorText = "";

  constructor(
    private readonly program: string,
    private readonly args: readonly string[],
    private readonly log: Log,
  ) {
    void hasSetpriv().then((useSetpriv) => this.start(useSetpriv));
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.restart);
    this.child?.kill("SIGKILL");
  }

  private start(useSetpriv: boolean): void {
    if (this.stopped) return;
    const startedAt = now();
    let hasPrinted = false;
    let errorText = "";
    const ended = (): void => {
      if (this.stopped) return;
      this.report(errorText.trim().split("\n").at(-1) || "it ended");
      if (now() - startedAt > STABLE_MS) this.backoff.reset();
      this.restart = setTimeout(() => this.start(useSetpriv), this.backoff.nextMs());
      if (hasPrinted) for (const listener of this.listeners) listener.lost();
    };
    const failed = (error: unknown): void => {
      errorText = String(error);
    };

    try {
      const child = spawn(
        useSetpriv ? "setpriv" : this.program,
        useSetpriv ? [...DIE_WITH_PARENT, this.program, ...this.args] : this.args,
        {
          env: { ...process.env, LC_ALL: "C" },
          stdio: ["ignore", "pipe", "pipe"],
        },
      );
      this.child = child.on("error", failed).on("close", ended);
      // Out of descriptors, Node makes no pipes and reports that as an event.
      if (!child.stdout) return;
      child.stderr.setEncoding("utf8").on("data", (text: string) => {
        errorText = (errorText + text).slice(-1000);
      });
      createInterface(child.stdout).on("line", (text) => {
        if (text === "" || this.stopped) return;
        hasPrinted = true;
        this.lastErrorText = "";
        for (const listener of this.listeners) listener.line(text);
      });
    } catch (error) {
      failed(error);
      ended();
    }
  }

  private report(errorText: string): void {
    if (errorText === this.lastErrorText) return;
    this.lastErrorText = errorText;
    this.log.warn(`No events from ${this.program} for now, trying again: ${errorText}`);
  }
}

/** BusyBox has a setpriv without the option. */
function hasSetpriv(): Promise<boolean> {
  return run("setpriv", [...DIE_WITH_PARENT, "true"], { timeoutMs: PROBE_TIMEOUT_MS }).then(
    ({ exitCode, timedOut }) => exitCode === 0 || timedOut,
    () => false,
  );
}
