// What the kernel knows about a process, whether here or in the lab.
import { setTimeout as sleep } from "node:timers/promises";

/** V8 shrinks its heap some seconds after the last activity, which is not polling. */
const SETTLE_MS = 20_000;
export const WATCH_SECONDS = 10;

export interface Files {
  readFile(path: string): Promise<string>;
  list(path: string): Promise<string[]>;
}

function field(status: string, name: string): number {
  return Number(status.match(new RegExp(`^${name}:\\s*(\\d+)`, "m"))?.[1]);
}

export async function residentBytes(files: Files, pid: number): Promise<number> {
  return field(await files.readFile(`/proc/${pid}/status`), "VmRSS") * 1024;
}

async function wakeUps(files: Files, pid: number): Promise<number> {
  let total = 0;
  for (const thread of await files.list(`/proc/${pid}/task`)) {
    total += field(await files.readFile(`/proc/${pid}/task/${thread}/status`), "voluntary_ctxt_switches");
  }
  return total;
}

/** Lets the process settle, then counts how often any of its threads wakes. */
export async function watchIdle(files: Files, pid: number): Promise<{ wakeUps: number; residentBytes: number }> {
  await sleep(SETTLE_MS);
  const before = await wakeUps(files, pid);
  await sleep(WATCH_SECONDS * 1000);
  return { wakeUps: (await wakeUps(files, pid)) - before, residentBytes: await residentBytes(files, pid) };
}
