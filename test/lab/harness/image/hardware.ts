// The machine that the host under test runs on.
import { join } from "node:path";
import { words } from "../qemu.ts";
import type { Base } from "./base.ts";
import { fastKernel, rootPortArgs, xhciArgs } from "./guest.ts";

/**
 * `bench` is `linux` with the kernel's usual timers and scheduling. So is `nested`, on a processor that lets the lab's
 * own VMs boot a kernel.
 */
export type Variant = "linux" | "bench" | "nested" | "xen";

/** Folders of this machine that the lab can mount, by 9p tag. */
export type Shares = Record<"product" | "modules" | "repo" | "peer", string>;

export const usbPorts = 15;
export const pciPorts = 4;

// One processor costs the least: emulating several needs locks and barriers.
const processors = process.env.VHOTPLUG_LAB_CPUS || "1";
// For benchmarks: each instruction takes 8 ns on the lab's clock, however fast this machine happens to run.
const clock = process.env.VHOTPLUG_LAB_ICOUNT ? "-icount shift=3" : "";
const memory = "2560M";
// The emulated SVM lets the lab's own VMs use KVM, which is some 30 times faster than emulating twice.
// Keep the model plain: with `-cpu max`, a KVM guest hangs the lab.
const cpu = "qemu64,+svm,+ssse3,+sse4.1,+sse4.2,+popcnt";
// Xen needs nested paging for HVM domains.
const cpus: Record<Variant, string> = { linux: cpu, bench: cpu, nested: `${cpu},+npt`, xen: `${cpu},+npt` };

// With precise timers, a keyboard gadget interrupts the lab 8,000 times a second, which takes most of its processor.
// The initramfs reads `time_slice_ms`.
const lessWork = "highres=off psi=0 cgroup.memory=nokmem time_slice_ms=24";
const tuning: Record<Variant, string> = { linux: lessWork, bench: "", nested: "", xen: lessWork };

export interface Hardware {
  variant: Variant;
  /** Gets the sockets and the console's log. */
  dir: string;
  ram: string;
  disk: string;
  /** Whether the run writes to `ram` and `disk`, or leaves them as they are. */
  writable: boolean;
  shares: Shares;
}

export function labArgs({ variant, dir, ram, disk, writable, shares }: Hardware) {
  const listen = "server=on,wait=off";
  return [
    ...words(`
      qemu-system-x86_64 -nodefaults -display none -no-reboot
      -machine q35,kernel-irqchip=split,memory-backend=ram,sata=off,smbus=off,vmport=off,smm=off
      -accel tcg,tb-size=1536 -cpu ${cpus[variant]} -smp ${processors} -m ${memory} ${clock}
      -device intel-iommu,intremap=on,caching-mode=on
      -device virtio-blk-pci,drive=root -device virtio-rng-pci
      -device virtio-serial-pci,max_ports=2 -device virtserialport,chardev=agent,name=agent`),
    ...xhciArgs(usbPorts),
    ...rootPortArgs(pciPorts),
    "-object",
    `memory-backend-file,id=ram,size=${memory},mem-path=${ram},share=${writable ? "on" : "off"}`,
    "-drive",
    `if=none,id=root,file=${disk},format=qcow2,cache=unsafe,snapshot=${writable ? "off" : "on"}`,
    ...["-chardev", `socket,id=agent,path=${join(dir, "agent.sock")},${listen}`],
    ...["-qmp", `unix:${join(dir, "qmp.sock")},${listen}`],
    ...["-serial", `file:${join(dir, "console.log")}`],
    ...Object.entries(shares).flatMap(([tag, path]) => [
      "-virtfs",
      `local,path=${path},mount_tag=${tag},security_model=none,readonly=on,multidevs=remap`,
    ]),
  ];
}

export function kernelArgs(variant: Variant, base: Base, initrd: string) {
  const options = `${fastKernel} net.ifnames=0 log_buf_len=4M ${tuning[variant]}`;
  if (variant === "xen") {
    const xen = "console=com1 dom0_mem=1536M,max:1536M spec-ctrl=no xpti=no pv-l1tf=no bootscrub=off";
    const modules = `${base.kernel} ${options} console=hvc0,${initrd}`;
    return ["-kernel", base.xen, "-append", xen, "-initrd", modules];
  }
  const append = `${options} console=ttyS0 intel_iommu=on iommu=pt`;
  return ["-kernel", base.kernel, "-append", append, "-initrd", initrd];
}
