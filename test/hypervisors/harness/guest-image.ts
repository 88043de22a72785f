// A kernel and an initramfs that any hypervisor can boot directly, on the lab's emulated KVM.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { runOnHost } from "../../lab/harness/host.ts";
import { type Base, buildBase } from "../../lab/harness/image/base.ts";
import { cached } from "../../lab/harness/image/cache.ts";
import { fastKernel, guestShell } from "../../lab/harness/image/guest.ts";
import { writeInitramfs } from "../../lab/harness/image/initramfs.ts";
import type { LineConnection } from "../../lab/harness/lines.ts";
import { GuestShell } from "../../lab/harness/vms/guest-shell.ts";
import { shareFile } from "./programs.ts";

const READY = "the guest's shell is ready";
const BOOT_TIMEOUT_MS = 300_000;

/** Paths inside the lab, and the kernel's command line. */
export interface GuestImage {
  kernel: string;
  initrd: string;
  cmdline: string;
}

export interface GuestRecipe {
  /** Each one slows the boot. */
  modules: string[];
  files?: Record<string, string>;
}

/** The guest runs busybox, with a shell on its first serial port. */
export async function shareGuestImage({ modules, files }: GuestRecipe): Promise<GuestImage> {
  const base = await buildBase();
  const init = guestShell(`exec 3<>/dev/ttyS0; stty raw -echo <&3; echo "${READY}" >&3`);
  const recipe = { modules, files, init };
  const kernel = await cached("vmlinux", base, (dir) => unpackKernel(base, join(dir, "vmlinux")));
  const initrd = await cached("guest-initrd", [base, recipe], (dir) =>
    writeInitramfs(base, recipe, join(dir, "initrd")),
  );
  return {
    kernel: shareFile(join(kernel, "vmlinux")),
    initrd: shareFile(join(initrd, "initrd")),
    cmdline: `${fastKernel} console=ttyS0 loglevel=1`,
  };
}

/** Waits for the end of the boot. `serial` must have been connected to the guest's serial port since its start. */
export async function bootedShell(serial: LineConnection): Promise<GuestShell> {
  try {
    await serial.next((line) => line.includes(READY), BOOT_TIMEOUT_MS);
  } catch (cause) {
    throw new Error(`The guest did not boot. Its console:\n${serial.unread.join("\n")}`, { cause });
  }
  return new GuestShell(serial);
}

/** A kernel that unpacks itself takes minutes under emulation. The offsets are those of the x86 boot protocol. */
async function unpackKernel(base: Base, output: string): Promise<void> {
  const image = readFileSync(base.kernel);
  const start = (image.readUInt8(0x1f1) + 1) * 512 + image.readUInt32LE(0x248);
  // The last four bytes hold the unpacked size.
  writeFileSync(`${output}.zst`, image.subarray(start, start + image.readUInt32LE(0x24c) - 4));
  await runOnHost(["zstd", "-dq", "--rm", `${output}.zst`]);
}
