import { Failure } from "../../common/failure.ts";
import type { Device } from "../../model/device.ts";
import { KINDS } from "../../model/kinds.ts";
import type { Attachment, Backend, BackendContext } from "../backend.ts";
import { unlessDown, VmmWatch } from "../vmm-watch.ts";
import { CrosvmCli } from "./cli.ts";
import { launchedDevices } from "./launched.ts";
import { type CrosvmJournal, Ledger } from "./ledger.ts";
import { CrosvmUsb } from "./usb.ts";
import { CrosvmVfio, type VfioOptions } from "./vfio.ts";

export interface CrosvmOptions extends VfioOptions {
  commandTimeoutMs: number;
}

const DEFAULTS: CrosvmOptions = {
  arch: process.arch,
  vfioFolder: "/dev/vfio",
  commandTimeoutMs: 10_000,
  removalTimeoutMs: 10_000,
};

export function openBackend(context: BackendContext, overrides: Partial<CrosvmOptions> = {}): Backend {
  const options = { ...DEFAULTS, ...overrides };
  const { name } = context.vm;
  const watch = new VmmWatch(context);
  const cli = new CrosvmCli(context, watch, options.commandTimeoutMs);
  const journal: CrosvmJournal = context.openJournal("crosvm");

  function running(): { ledger: Ledger; usb: CrosvmUsb; vfio: CrosvmVfio } {
    const ledger = new Ledger(journal, watch.socket, cli.process());
    return { ledger, usb: new CrosvmUsb(cli, ledger), vfio: new CrosvmVfio(cli, ledger, options) };
  }

  async function list(present: readonly Device[]): Promise<Attachment[]> {
    const { ledger, usb, vfio } = running();
    return [
      ...(await usb.list(present.filter((device) => device.kind === "usb"))),
      ...vfio.list(present.filter((device) => device.kind === "pci")),
      ...(await launchedDevices(ledger, present)),
    ];
  }

  async function attach(device: Device): Promise<Attachment> {
    const { usb, vfio } = running();
    if (device.kind === "usb") return usb.attach(device);
    if (device.kind === "pci") return vfio.attach(device);
    throw new Failure("unsupported", `crosvm takes ${device.label} only at its start; restart ${name} with "vmm args"`);
  }

  async function detach(attachment: Attachment): Promise<void> {
    const { usb, vfio } = running();
    if (attachment.kind === "usb") return usb.detach(attachment);
    if (attachment.ours) return vfio.detach(attachment);
    throw new Failure(
      "unsupported",
      `crosvm keeps the devices that it was started with; stop ${name} to free this one`,
    );
  }

  return {
    handover: (kind) => KINDS[kind].handover,
    list: (present) => list(present).catch(unlessDown),
    attach,
    detach: async (attachment) => void (await detach(attachment).catch(unlessDown)),
    close: () => watch.close(),
  };
}
