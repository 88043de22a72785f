// The built daemon on this machine, with its files in a temporary folder and a rule that no device matches.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { tiedToUs } from "../../test/lab/harness/host.ts";
import { makeTempDir } from "../../test/lab/harness/qemu.ts";
import { waitFor } from "../../test/lab/harness/wait.ts";

export interface LocalProcess {
  pid: number;
  stop(): Promise<void>;
}

/** Returns once the program has printed `readyText` on its standard error. */
export async function startUntil(argv: string[], readyText: string): Promise<LocalProcess> {
  const child = spawn(...tiedToUs(argv), { stdio: ["ignore", "ignore", "pipe"] });
  const closed = once(child, "close");
  let log = "";
  child.stderr.setEncoding("utf8").on("data", (text: string) => {
    log += text;
  });
  const pid = await waitFor(`"${readyText}"`, () => {
    if (child.exitCode !== null) throw new Error(`${argv.join(" ")} exited:\n${log}`);
    return log.includes(readyText) && child.pid;
  });
  return {
    pid,
    async stop() {
      child.kill();
      await closed;
    },
  };
}

export async function startLocalDaemon(dist: string): Promise<LocalProcess & { socket: string }> {
  const dir = makeTempDir();
  const socket = join(dir, "api.sock");
  const config = {
    vms: [{ name: "work", type: "qemu", socket: join(dir, "work.qmp") }],
    usbPassthrough: [{ targetVm: "work", allow: [{ vendorId: "ffff", productId: "ffff", serial: "bench" }] }],
    general: {
      statePath: join(dir, "state"),
      runtimeDir: join(dir, "run"),
      api: { transports: ["unix"], unixSocket: socket },
    },
  };
  const path = join(dir, "config.json");
  writeFileSync(path, JSON.stringify(config, null, 2));
  process.env.VHOTPLUG_ACCEPTED_DIR = dir;
  const argv = [process.execPath, join(dist, "vhotplug.cjs"), "-c", path, "-a"];
  return { ...(await startUntil(argv, "Waiting for new devices")), socket };
}
