import { type ChildProcess, spawn } from "node:child_process";
import { createInterface } from "node:readline";
import type { Log } from "../common/log.ts";
import { run } from "../common/run.ts";

const FIRST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 5000;
/** A program that lasted this long had been working, so its successor is started promptly. */
const STEADY_MS = 10_000;
const PROBE_TIMEOUT_MS = 5000;
/** Has the kernel end a program with this process, even after `kill -9`. */
const TIE = ["--pdeathsig", "KILL"];

export interface FeedListener {
  line(text: string): void;
  /** The program had been heard from and has ended. Events are missed until its successor's first line. */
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
  private pauseMs = FIRST_PAUSE_MS;
  private stopped = false;
  private lastComplaint = "";

  constructor(
    private readonly program: string,
    private readonly args: readonly string[],
    private readonly log: Log,
  ) {
    void canTie().then((tied) => this.start(tied));
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.restart);
    this.child?.kill("SIGKILL");
  }

  private start(tied: boolean): void {
    if (this.stopped) return;
    const startedAt = performance.now();
    let heard = false;
    let complaint = "";
    const ended = (): void => {
      if (this.stopped) return;
      this.report(complaint.trim().split("\n").at(-1) || "it ended");
      if (performance.now() - startedAt > STEADY_MS) this.pauseMs = FIRST_PAUSE_MS;
      this.restart = setTimeout(() => this.start(tied), this.pauseMs);
      this.pauseMs = Math.min(this.pauseMs * 2, LONGEST_PAUSE_MS);
      if (heard) for (const listener of this.listeners) listener.lost();
    };
    const failed = (error: unknown): void => {
      complaint = String(error);
    };

    try {
      const child = spawn(tied ? "setpriv" : this.program, tied ? [...TIE, this.program, ...this.args] : this.args, {
        env: { ...process.env, LC_ALL: "C" },
        stdio: ["ignore", "pipe", "pipe"],
      });
      this.child = child.on("error", failed).on("close", ended);
      // Out of descriptors, Node makes no pipes and reports that as an event.
      if (!child.stdout) return;
      child.stderr.setEncoding("utf8").on("data", (text: string) => {
        complaint = (complaint + text).slice(-1000);
      });
      createInterface(child.stdout).on("line", (text) => {
        if (text === "" || this.stopped) return;
        heard = true;
        this.lastComplaint = "";
        for (const listener of this.listeners) listener.line(text);
      });
    } catch (error) {
      failed(error);
      ended();
    }
  }

  private report(complaint: string): void {
    if (complaint === this.lastComplaint) return;
    this.lastComplaint = complaint;
    this.log.warn(`No events from ${this.program} for now, trying again: ${complaint}`);
  }
}

/** BusyBox has a setpriv without the option. */
function canTie(): Promise<boolean> {
  return run("setpriv", [...TIE, "true"], { timeoutMs: PROBE_TIMEOUT_MS }).then(
    ({ exitCode, timedOut }) => exitCode === 0 || timedOut,
    () => false,
  );
}
