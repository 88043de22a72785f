import { allOrFailures, asFailure, Failure } from "../../common/failure.ts";
import type { Requester } from "../control.ts";
import { isHeldBy } from "../desired/goal.ts";
import type { Context } from "../desired/owner.ts";
import type { DeviceSnapshot } from "../reconcile/snapshot.ts";
import { type Mover, notForAnyVm } from "./mover.ts";

/** The requests that take a device from its guest. A detach is saved first, so it holds even if the guest stalls. */
export class DetachRequests {
  constructor(
    private readonly context: Pick<Context, "host" | "table" | "choices" | "exclusively">,
    private readonly mover: Mover,
  ) {}

  async takeOut(found: DeviceSnapshot, name: "detach" | "release", by: Requester): Promise<void> {
    const { table, choices } = this.context;
    const { record, plan } = found;
    // Storage whose rule is gone stays in its VM until somebody asks for it.
    if (plan.verdict.to !== "vm" && !isHeldBy(plan, "storage")) throw notForAnyVm(found);
    const devices = this.mover.passedThroughWith(record).map(({ device }) => device);
    const isHostsAlready = by === "guest" && devices.some((device) => choices.isDetachedByHost(device));
    let unsaved: Failure | undefined;
    try {
      if (!isHostsAlready) choices.detach(devices, { released: name === "release", byGuest: by === "guest" });
    } catch (error) {
      unsaved = asFailure(error);
    }
    table.setMayLackDrivers(record, true);
    const leaving = plan.verdict.to === "vm" ? this.mover.passedThroughWith(record) : table.groupOf(record);
    // A card that somebody else put in a VM that no rule names is not released from it.
    await this.mover.takeOut(record, leaving, { name: record.device.kind === "usb" ? name : "detach" });
    if (!unsaved) return;
    throw new Failure(
      unsaved.code,
      `it is detached, and that will be saved once the disk has room: ${unsaved.message}`,
    );
  }

  /** For every kind but USB, whose release may also end a loan. */
  async release(id: string, by: Requester): Promise<void> {
    const { table, host } = this.context;
    const { mover } = this;
    const found = mover.find(id);
    const members = (): DeviceSnapshot[] => table.groupOf(found.record).map((member) => mover.snapshot(member));
    mover.requireAuthority(found, by);
    const refusal = mover.refusalToRelease(found.record);
    if (refusal) throw refusal;
    const leaving = members().find(({ plan }) => plan.verdict.to === "vm" || isHeldBy(plan, "storage"));
    if (leaving) await this.takeOut(leaving, "release", by);
    await this.context.exclusively(found.record, async () => {
      const busy = members().find(({ handover, isInVm }) => handover || isInVm);
      if (busy) throw mover.whyNot(busy.record);
      const cards = members().filter(({ device }) => device.kind === "pci" && !device.bridge);
      await allOrFailures(
        cards.map((card) => host.handovers[card.purpose().handover].release(card.device, { byUser: true })),
      );
    });
  }

  async resetUsb(id: string, by: Requester): Promise<void> {
    const { host, table } = this.context;
    const found = this.mover.find(id);
    const { record, device } = found;
    if (device.kind !== "usb") throw new Failure("unsupported", `${device.label} is not a USB device`);
    this.mover.requireAuthority(found, by);
    await this.context.exclusively(record, async () => {
      const protection = host.protection(device);
      if (protection) throw new Failure("protected", `${device.label} is not reset, because ${protection}`);
      await host.resetUsb(device);
    });
    table.setMayLackDrivers(record, true);
    await this.mover.reconcile([record]);
  }
}
