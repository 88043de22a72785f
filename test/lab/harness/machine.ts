import { join } from "node:path";
import { Agent } from "./agent/client.ts";
import { installUnit } from "./daemon.ts";
import { labArgs, type Shares, type Variant } from "./image/hardware.ts";
import { buildImage } from "./image/snapshot.ts";
import { installProduct } from "./product.ts";
import { launchQemu, makeTempDir, type Qemu } from "./qemu.ts";
import { quote } from "./shell.ts";

/** QEMU spends a quarter of its time looking up translated code, which is quicker with its heap on huge pages. */
const hugePages = { GLIBC_TUNABLES: "glibc.malloc.hugetlb=1" };

/** Gives the folder with a running machine's sockets. With `fresh`, replaces the machine first. */
export type MachineSource = (fresh: boolean) => Promise<string>;

/** Owns the QEMU process of one host under test. */
export class Machine {
  readonly variant: Variant;
  #shares: Shares;
  #dir = makeTempDir();
  #qemu?: Qemu;

  constructor(variant: Variant, shares: Shares) {
    this.variant = variant;
    this.#shares = shares;
  }

  readonly provide: MachineSource = async (fresh) => {
    if (fresh) await this.stop();
    this.#qemu ??= await this.#resume();
    return this.#dir;
  };

  async stop(): Promise<void> {
    await this.#qemu?.stop();
    this.#qemu = undefined;
  }

  async #resume(): Promise<Qemu> {
    const dir = this.#dir;
    const snapshot = await buildImage(this.variant);
    const argv = [
      ...labArgs({ ...snapshot, variant: this.variant, dir, writable: false, shares: this.#shares }),
      ...snapshot.kernelArgs,
      ...["-incoming", "defer"],
    ];
    const qemu = await launchQemu(dir, argv, hugePages);
    const agent = new Agent();
    try {
      await qemu.qmp.restoreState(`exec:cat ${quote(snapshot.state)}`);
      // Unread events would pile up for as long as the lab runs.
      qemu.qmp.close();
      await agent.attach(join(dir, "agent.sock"));
      await agent.run(`date -s @${Date.now() / 1000}; dmesg --clear; chmod 777 /run/lab\n${installProduct}`);
      await installUnit(agent);
      return qemu;
    } catch (error) {
      await qemu.stop();
      throw error;
    } finally {
      agent.detach();
    }
  }
}
