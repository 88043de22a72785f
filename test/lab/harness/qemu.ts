// A QEMU process on this machine, with its sockets and logs in one folder.
import { spawn } from "node:child_process";
import { existsSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { tiedToUs } from "./host.ts";
import { connectLocal } from "./lines.ts";
import { Qmp } from "./qmp.ts";
import { waitFor } from "./wait.ts";

export interface Qemu {
  qmp: Qmp;
  stop(): Promise<void>;
}

/** Splits a block of options at white space. Paths, which may hold spaces, go in separately. */
export function words(text: string): string[] {
  return text.trim().split(/\s+/);
}

export async function launchQemu(dir: string, argv: string[], env: Record<string, string> = {}): Promise<Qemu> {
  const monitor = join(dir, "owner.sock");
  const child = spawn(...tiedToUs([...argv, "-qmp", `unix:${monitor},server=on,wait=off`]), {
    // An emulated sound card must not play on this machine.
    env: { ...process.env, QEMU_AUDIO_DRV: "none", ...env },
    stdio: ["ignore", "ignore", "inherit"],
  });
  const exited = new Promise((resolve) => child.on("close", resolve));
  const stop = async () => {
    child.kill("SIGKILL");
    await exited;
  };
  try {
    const connection = await waitFor("QEMU's monitor", () => {
      if (child.exitCode !== null) throw new Error("QEMU did not start");
      return connectLocal(monitor).catch(() => undefined);
    });
    return { qmp: await Qmp.over(connection), stop };
  } catch (error) {
    await stop();
    throw error;
  }
}

/** A folder that goes when this process ends or, if it is killed, when the next one is made. */
export function makeTempDir(): string {
  const remove = (dir: string) => rmSync(dir, { recursive: true, force: true });
  const prefix = `vhotplug-lab-${process.getuid?.()}-`;
  for (const name of readdirSync(tmpdir())) {
    if (!name.startsWith(prefix)) continue;
    const owner = Number.parseInt(name.slice(prefix.length), 10);
    if (!existsSync(`/proc/${owner}`)) remove(join(tmpdir(), name));
  }
  const dir = mkdtempSync(join(tmpdir(), `${prefix}${process.pid}-`));
  process.once("exit", () => remove(dir));
  return dir;
}
