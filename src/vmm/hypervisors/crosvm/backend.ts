import { readFile } from "node:fs/promises";
import { Failure } from "../../../common/failure.ts";
import { Timer } from "../../../common/timer.ts";
import type { Device, PciDevice } from "../../../model/device.ts";
import type { Finding } from "../../../model/finding.ts";
import type { Attachment, Backend, BackendContext, Vsock } from "../../backend.ts";
import type { ProbeContext } from "../../probe.ts";
import { NeedsRestart, unless } from "../../shared/failures.ts";
import { nodeBehind } from "../../shared/host-paths.ts";
import { VmmWatch } from "../../shared/vmm-watch.ts";
import { CommandLine } from "./command-line.ts";
import { DEFAULT_OPTIONS, type Options } from "./commands.ts";
import { findListener, RunningVm } from "./running-vm.ts";
import { CrosvmUsb } from "./usb.ts";
import { CrosvmVfio } from "./vfio.ts";

/** Time for the rest of an IOMMU group to follow one of its cards. */
const GROUP_RECHECK_MS = 1000;

export function openBackend(context: BackendContext, overrides: Partial<Options> = {}): Backend {
  const options = { ...DEFAULT_OPTIONS, ...overrides };
  const { name } = context.vm;
  const watch = new VmmWatch(context);
  let current: { vm: RunningVm; usb: CrosvmUsb } | undefined;
  let cards: PciDevice[] = [];
  const recheck = new Timer();

  async function running(): Promise<{ vm: RunningVm; usb: CrosvmUsb; vfio: CrosvmVfio }> {
    const listener = findListener(watch);
    if (current?.vm.listener.run !== listener.run) {
      const argv = await readFile(`/proc/${listener.pid}/cmdline`, "utf8").catch(() => "");
      const vm = new RunningVm(context, watch, options, listener, new CommandLine(argv.split("\0")));
      current = { vm, usb: new CrosvmUsb(vm) };
    }
    return { ...current, vfio: new CrosvmVfio(current.vm, cards) };
  }

  /** Cards that share a slot affect each other, so what the VM holds is read again after one has moved. */
  function recheckSlot(vfio: CrosvmVfio, deviceId: string | null): void {
    const card = cards.find(({ id }) => id === deviceId);
    if (card && vfio.slotOf(card).length > 1) recheck.set(GROUP_RECHECK_MS, context.changed);
  }

  async function list(present: readonly Device[]): Promise<Attachment[]> {
    cards = present.filter((device) => device.kind === "pci");
    const { vm, usb, vfio } = await running();
    const usbDevices = present.filter((device) => device.kind === "usb");
    return [...(await usb.list(usbDevices)), ...(await vfio.list()), ...launchedInputs(vm, present)];
  }

  async function attach(device: Device): Promise<Attachment> {
    if (device.kind === "pci") cards = [...cards.filter(({ id }) => id !== device.id), device];
    const { usb, vfio } = await running();
    if (device.kind === "usb") return usb.attach(device);
    if (device.kind === "pci") return vfio.attach(device).finally(() => recheckSlot(vfio, device.id));
    throw new NeedsRestart(`crosvm takes ${device.label} only at its start; restart ${name} with "vmm args"`);
  }

  async function detach(attachment: Attachment): Promise<void> {
    const { usb, vfio } = await running();
    if (attachment.kind === "usb") return usb.detach(attachment);
    if (attachment.kind === "pci") return vfio.detach(attachment).then(() => recheckSlot(vfio, attachment.deviceId));
    throw new Failure("unsupported", `crosvm keeps the input devices that it was started with; stop ${name} first`);
  }

  async function probe(probing: ProbeContext): Promise<Finding[]> {
    const { usb } = await running();
    return probing.mayGetUsb ? [await usb.probe(probing)] : [];
  }

  async function vsock(): Promise<Vsock> {
    const { commandLine, isVisible } = (await running()).vm;
    if (commandLine.cid !== undefined || (isVisible && !commandLine.has("--cfg"))) return { cid: commandLine.cid };
    throw new Failure("unsupported", `cannot check the CID of ${name}; give --vsock on crosvm's command line`);
  }

  return {
    probe,
    vsock,
    list: (present) => list(present).catch(unless("vm_down")),
    run: () => watch.run,
    attach,
    detach: async (attachment) => void (await detach(attachment).catch(unless("vm_down"))),
    close() {
      recheck.close();
      watch.close();
    },
  };
}

/** The input devices on crosvm's command line. It can neither list nor remove them. */
function launchedInputs({ commandLine, notes }: RunningVm, devices: readonly Device[]): Attachment[] {
  const present = devices.filter((device) => device.kind === "evdev");
  notes.update(({ launched }) => {
    for (const path of commandLine.inputPaths) {
      const device = present.find(({ node }) => (nodeBehind(path) ?? path) === node);
      if (device) launched[path] ??= device.id;
    }
  });
  const ids = new Set(Object.values(notes.current.launched));
  return present
    .filter(({ id }) => ids.has(id))
    .map(({ id, kind }) => ({ handle: id, kind, deviceId: id, ours: false }));
}
