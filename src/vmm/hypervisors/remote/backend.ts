import { closeSync, constants } from "node:fs";
import { asFailure, Failure, messageOf } from "../../../common/failure.ts";
import { Timer } from "../../../common/timer.ts";
import { openNode } from "../../../devices/nodes.ts";
import { type Device, isStorage, SUPER_SPEED, type UsbDevice } from "../../../model/device.ts";
import { loadUsbredirhost } from "../../../remote/relay/usbredirhost.ts";
import type { Stream } from "../../../remote/relays.ts";
import { type Sender, type Server, type Sighting, Unreachable } from "../../../remote/sender.ts";
import type { Attachment, Backend, BackendContext, VmRun } from "../../backend.ts";

/** QEMU does not announce the end of a migration. */
const RECHECK_MS = 1000;

export function openBackend(context: BackendContext): Backend {
  return new RemoteBackend(context);
}

/** The VM has a device for as long as this machine's relay runs, whether or not the other daemon can be asked. */
class RemoteBackend implements Backend {
  absence: string | undefined;
  private readonly domain: string;
  private opening: Promise<Sender> | undefined;
  private unwatch: (() => void) | undefined;
  private readonly recheck = new Timer();
  /** The machines that said last that they run it. */
  private hosts: Server[] = [];
  private lastRun: VmRun | undefined;

  constructor(private readonly context: BackendContext) {
    this.domain = context.vm.domain ?? context.vm.name;
  }

  run(): VmRun | undefined {
    return this.lastRun;
  }

  async list(): Promise<Attachment[] | null> {
    const sender = await this.sender();
    const sightings = await sender.locate(this.domain);
    // A QEMU that the VM has migrated away from keeps its end of a stream.
    const left = sightings.filter(({ failure }) => failure?.code === "vm_down").map(({ server }) => server.pair.id);
    for (const { id, pairId } of this.relays(sender)) if (left.includes(pairId)) await sender.relays.stop(id);

    const streams = this.relays(sender);
    const running = sightings.filter(({ run }) => run !== undefined);
    const holding = running.filter(({ server }) => streams.some(({ pairId }) => pairId === server.pair.id));
    const [host, ...others] = holding.length > 0 ? holding : running;
    this.hosts = host ? [host, ...others].map(({ server }) => server) : [];
    const owns = (pid: number): boolean => this.relays(sender).some((stream) => stream.pid === pid);
    if (host) this.lastRun = { id: `${host.server.pair.id} ${host.run}`, owns };

    const isSame = async (): Promise<boolean> => summary(await sender.locate(this.domain)) === summary(sightings);
    const busy = sightings.find(isBusy)?.failure;
    if (busy) this.recheck.poll(RECHECK_MS, isSame, this.context.changed);
    else this.recheck.clear();
    // A VM that can migrate is often known to one machine alone.
    const known = sightings.filter(({ failure }) => failure?.code !== "unknown_vm");
    const doubts = (known.length > 0 ? known : sightings).flatMap(({ failure }) =>
      failure && failure.code !== "vm_down" ? failure.message : [],
    );
    this.absence =
      sightings.length > 0 ? doubts.join("; ") || undefined : "no peer has it; see `vhotplugcli peer join`";
    if (host || streams.length > 0) return streams.map((stream) => attachmentOf(stream, sender));
    if (busy) throw busy;
    return null;
  }

  checkAttach(devices: readonly Device[]): void {
    for (const device of devices) this.route(device);
  }

  async attach(given: Device): Promise<Attachment> {
    const sender = await this.sender();
    const [host, device] = this.route(given);
    loadUsbredirhost();
    const fd = await openNode(device, constants.O_RDWR);
    try {
      return attachmentOf(await host.send(device, fd, this.domain), sender);
    } catch (error) {
      // Without a relay the device is certainly not there, whatever the VM does later.
      throw asFailure(error).code === "vm_unresponsive" ? new Failure("vm_not_ready", messageOf(error)) : error;
    } finally {
      closeSync(fd);
    }
  }

  async detach({ handle }: Attachment): Promise<void> {
    await (await this.sender()).relays.stop(handle);
  }

  async probe(): Promise<never> {
    loadUsbredirhost();
    throw new Failure(
      "vm_not_ready",
      "it is on another machine, which only the daemon can ask; see vhotplugcli status",
    );
  }

  close(): void {
    this.recheck.close();
    this.unwatch?.();
  }

  /** The machine that gets the device. Throws if it cannot go there. */
  private route(device: Device): [Server, UsbDevice] {
    const [host, rival] = this.hosts;
    const { name } = this.context.vm;
    if (!host) throw new Failure("vm_not_ready", this.absence ?? `${name} is not running`);
    if (rival)
      throw new Failure("vm_not_ready", `both ${host.pair.name} and ${rival.pair.name} say that they run ${name}`);
    if (device.kind !== "usb") throw new Failure("unsupported", "only USB devices can go to another machine");
    if (isStorage(device) && !host.pair.storage) {
      const fix = `to accept that, run: vhotplugcli peer set ${host.pair.name} --storage`;
      throw new Failure(
        "unsupported",
        `it is storage, and a cut network would lose what ${name} has not written; ${fix}`,
      );
    }
    if (device.speed > SUPER_SPEED) {
      throw new Failure("unsupported", `usbredir knows no speed above ${SUPER_SPEED} Mbit/s; use a slower port`);
    }
    return [host, device];
  }

  private async sender(): Promise<Sender> {
    const { vm, sender: open, changed } = this.context;
    if (!open) throw new Failure("unsupported", "only the daemon reaches other machines");
    this.opening ??= open();
    const sender = await this.opening;
    if (!this.recheck.closed) this.unwatch ??= sender.watch({ vm: this.domain, name: vm.name, changed });
    return sender;
  }

  private relays(sender: Sender): (Stream & { pid: number })[] {
    return sender.relays.all().filter(({ vm }) => vm === this.domain);
  }
}

function attachmentOf({ id, deviceId, pairId }: Stream, sender: Sender): Attachment {
  const caveat = `it is sent to ${sender.servers.get(pairId)?.pair.name ?? "a former peer"}`;
  return { handle: id, kind: "usb", deviceId: deviceId ?? null, ours: true, caveat };
}

function isBusy({ failure }: Sighting): boolean {
  return failure?.code === "vm_unresponsive" || (failure?.code === "vm_not_ready" && !(failure instanceof Unreachable));
}

function summary(sightings: readonly Sighting[]): string {
  return sightings.map(({ run, failure }) => run ?? failure?.message).join("\n");
}
