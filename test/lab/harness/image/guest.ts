// The booted guest. It is booted once out here with the image's own QEMU, and only resumed inside the lab.
import { copyFileSync } from "node:fs";
import { cpus } from "node:os";
import { join } from "node:path";
import { connectLocal } from "../lines.ts";
import { launchQemu, makeTempDir, words } from "../qemu.ts";
import type { Base } from "./base.ts";
import { cached } from "./cache.ts";
import { type Initramfs, writeInitramfs } from "./initramfs.ts";

/** Where the lab has the files that this stage builds. */
export const guestDir = "/var/lib/lab-guest";
const guestMemoryMiB = 192;

/** Kernel options that save work under emulation. Fixed addresses let QEMU reuse translated code. */
export const fastKernel =
  "quiet mitigations=off nokaslr norandmaps init_on_alloc=0 nowatchdog " +
  "cryptomgr.notests no_timer_check tsc=reliable rcupdate.rcu_cpu_stall_suppress=1";

/** A saved kernel has calibrated its clock against this processor. */
export const processor = cpus()[0]?.model;

export const xhciArgs = (ports: number) => words(`-device qemu-xhci,id=xhci,p2=${ports},p3=${ports}`);

export const rootPortArgs = (count: number) =>
  Array.from({ length: count }).flatMap((_, n) =>
    words(`-device pcie-root-port,id=rp${n},chassis=${n + 1},addr=${(16 + n).toString(16)}`),
  );

/** The hardware, which must be the same when saving and when resuming. */
export function guestArgs(ramOptions: string, shellSocket: string): string[] {
  return [
    ...words(`
      -nodefaults -display none -cpu qemu64 -m ${guestMemoryMiB}
      -machine q35,memory-backend=ram,sata=off,smbus=off,i8042=off,vmport=off,smm=off
      -device virtio-serial-pci,max_ports=2 -device virtserialport,chardev=shell,nr=1`),
    ...xhciArgs(15),
    ...rootPortArgs(4),
    "-object",
    `memory-backend-file,id=ram,size=${guestMemoryMiB}M,${ramOptions}`,
    "-chardev",
    `socket,id=shell,path=${shellSocket},server=on,wait=off`,
  ];
}

const initramfs: Initramfs = {
  modules: words(`
    virtio_pci virtio_console xhci_pci usbhid hid_generic evdev virtio_input virtio_blk
    virtio_scsi sd_mod usb_storage e1000 crc32c_generic ext4 vfat nls_cp437 nls_ascii
    xen_blkfront xen_pcifront`),
  init: guestShell(`while [ -d /sys/hypervisor/version ]; do sleep 3600; done
    until [ -e /dev/vport0p1 ]; do sleep 0.1; done
    exec 3<>/dev/vport0p1`),
};

/**
 * The guest's end of `GuestShell`, on the descriptor 3 that `open` opens.
 * Reads "ID QUOTED-SCRIPT" and answers "ID CODE STDOUT STDERR", the last two in base64.
 */
export function guestShell(open: string): string {
  return `
    encode() { [ -s $1 ] && base64 -w0 $1; }
    ${open}
    while :; do
      read -r id script <&3 || { sleep 0.2; continue; }
      {
        (set -e; eval "eval $script") >/tmp/.$id.1 2>/tmp/.$id.2 3>&-
        echo "$id $? $(encode /tmp/.$id.1) $(encode /tmp/.$id.2)" >&3
      } &
    done`;
}

export function buildGuest(base: Base): Promise<string> {
  const recipe = [base, initramfs, guestArgs("", ""), fastKernel, processor];
  return cached("guest", recipe, async (dir) => {
    copyFileSync(base.kernel, join(dir, "vmlinuz"));
    await writeInitramfs(base, initramfs, join(dir, "initrd"));

    const temp = makeTempDir();
    const socket = join(temp, "shell.sock");
    const libraries = join(base.root, "usr/lib/x86_64-linux-gnu");
    const argv = [
      // The image's own loader runs the image's QEMU, with no need for a chroot.
      ...[join(libraries, "ld-linux-x86-64.so.2"), "--library-path", libraries],
      join(base.root, "usr/bin/qemu-system-x86_64"),
      ...["-L", join(base.root, "usr/share/qemu")],
      ...["-L", join(base.root, "usr/share/seabios")],
      ...guestArgs(`mem-path=${join(dir, "ram")},share=on`, socket),
      ...["-accel", "tcg", "-kernel", base.kernel, "-initrd", join(dir, "initrd")],
      ...["-append", fastKernel],
    ];
    const env = { QEMU_MODULE_DIR: join(libraries, "qemu") };
    const qemu = await launchQemu(temp, argv, env);
    try {
      const shell = await connectLocal(socket);
      shell.send("ready true");
      await shell.next(undefined, 600_000);
      await qemu.qmp.saveState(join(dir, "state"));
    } finally {
      await qemu.stop();
    }
  });
}
