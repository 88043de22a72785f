import { Failure } from "../../../common/failure.ts";
import type { Device, EvdevDevice, PciDevice } from "../../../model/device.ts";
import { type Finding, ok } from "../../../model/finding.ts";
import type { Attachment, Backend, BackendContext, Vsock } from "../../backend.ts";
import { type ProbeContext, usbPortsFinding } from "../../probe.ts";
import { NeedsRestart, unlessDown } from "../../shared/failures.ts";
import { nodeBehind } from "../../shared/host-paths.ts";
import { VmmWatch } from "../../shared/vmm-watch.ts";
import { CrosvmClient, type RunningVm } from "./client.ts";
import type { Timeouts } from "./commands.ts";
import { type CrosvmJournal, RunNotes } from "./notes.ts";
import { CrosvmUsb, type UsbOptions } from "./usb.ts";
import { CrosvmVfio, type VfioOptions } from "./vfio.ts";

export interface CrosvmOptions extends Timeouts, UsbOptions, VfioOptions {}

const DEFAULTS: CrosvmOptions = {
  arch: process.arch,
  vfioFolder: "/dev/vfio",
  commandTimeoutMs: 10_000,
  cardTimeoutMs: 70_000,
  usbBootWaitMs: 3_000,
  cardBootWaitMs: 10_000,
  lateRefusalMs: 25_000,
};

/** Time for the rest of an IOMMU group to follow one of its cards. */
const GROUP_RECHECK_MS = 1000;

export function openBackend(context: BackendContext, overrides: Partial<CrosvmOptions> = {}): Backend {
  const options = { ...DEFAULTS, ...overrides };
  const { name } = context.vm;
  const watch = new VmmWatch(context);
  const client = new CrosvmClient(context, watch, options);
  const journal: CrosvmJournal = context.openJournal("crosvm");
  let current: { vm: RunningVm; usb: CrosvmUsb } | undefined;
  let cards: PciDevice[] = [];
  let recheck: NodeJS.Timeout | undefined;

  async function running(): Promise<{ vm: RunningVm; usb: CrosvmUsb; vfio: CrosvmVfio }> {
    const process = client.process();
    if (current?.vm.process !== process) {
      const notes = new RunNotes(journal, watch.socket, process.run);
      const vm = { name, client, process, notes, commandLine: await process.commandLine() };
      current = { vm, usb: new CrosvmUsb(vm, options) };
    }
    return { ...current, vfio: new CrosvmVfio(current.vm, options, cards) };
  }

  /** Cards that share a slot affect each other, so what the VM holds is read again after one has moved. */
  function recheckSlot(vfio: CrosvmVfio, deviceId: string | null): void {
    const card = cards.find(({ id }) => id === deviceId);
    if (card === undefined || vfio.slotOf(card).length < 2) return;
    clearTimeout(recheck);
    recheck = setTimeout(() => context.changed(), GROUP_RECHECK_MS);
  }

  async function list(present: readonly Device[]): Promise<Attachment[]> {
    cards = present.filter((device) => device.kind === "pci");
    const { vm, usb, vfio } = await running();
    const inputs = present.filter((device) => device.kind === "evdev");
    return [
      ...(await usb.list(present.filter((device) => device.kind === "usb"))),
      ...(await vfio.list()),
      ...launchedInputs(vm, inputs),
    ];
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
    const { commandLine } = (await running()).vm;
    if (!probing.mayGetUsb) return [];
    const reply = commandLine.has("--no-usb") ? null : await client.usb({ action: "list" });
    if (reply === null || reply.kind === "no_controller") {
      return [usbPortsFinding(probing, null, "start crosvm without --no-usb")];
    }
    if (reply.kind === "timeout") throw new Failure("vm_unresponsive", "its USB controller is stuck; restart the VM");
    // Any other reply was meant for an earlier command.
    const inUse = reply.kind === "listing" ? `; ports in use: ${reply.listing.size}` : "";
    return [ok(probing.check, `it has a USB controller${inUse}`)];
  }

  async function vsock(): Promise<Vsock> {
    const { commandLine, process } = (await running()).vm;
    if (commandLine.cid !== undefined || (process.isVisible && !commandLine.has("--cfg")))
      return { cid: commandLine.cid };
    throw new Failure("unsupported", `cannot check the CID of ${name}; give --vsock on crosvm's command line`);
  }

  return {
    probe,
    vsock,
    list: (present) => list(present).catch(unlessDown),
    run: () => watch.run,
    attach,
    detach: async (attachment) => void (await detach(attachment).catch(unlessDown)),
    close() {
      clearTimeout(recheck);
      watch.close();
    },
  };
}

/** The input devices on crosvm's command line. It can neither list nor remove them. */
function launchedInputs({ commandLine, notes }: RunningVm, present: readonly EvdevDevice[]): Attachment[] {
  notes.update(({ launched }) => {
    for (const path of commandLine.inputPaths) {
      const device = present.find(({ node }) => nodeBehind(path) === node);
      if (device) launched[path] ??= device.id;
    }
  });
  const ids = new Set(Object.values(notes.current.launched));
  return present
    .filter(({ id }) => ids.has(id))
    .map(({ id, kind }) => ({ handle: id, kind, deviceId: id, ours: false }));
}
