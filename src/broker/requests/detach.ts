// The requests that take a device from its guest. A detach is saved first, so it holds even if the guest stalls.
import { allOrFailures, asFailure, Failure } from "../../common/failure.ts";
import type { Requester } from "../control.ts";
import { isHeldBy, returnsToHost } from "../desired/goal.ts";
import type { Removal } from "../desired/holds/removal.ts";
import type { DeviceSnapshot } from "../reconcile/snapshot.ts";
import type { Mover } from "./mover.ts";
import { notForAnyVm, whyItStays } from "./refusals.ts";

export async function takeOut(
  mover: Mover,
  found: DeviceSnapshot,
  name: "detach" | "release",
  by: Requester,
): Promise<void> {
  const { table, choices } = mover.context;
  const { record, plan } = found;
  // Storage whose rule is gone stays in its VM until somebody asks for it.
  if (plan.verdict.to !== "vm" && !isHeldBy(plan, "storage")) throw notForAnyVm(found);
  const passedThrough = mover.passedThroughWith(record);
  const devices = passedThrough.map(({ device }) => device);
  const isHostsAlready = by === "guest" && devices.some((device) => choices.isDetachedByHost(device));
  let unsaved: Failure | undefined;
  try {
    if (!isHostsAlready) choices.detach(devices, { released: name === "release", byGuest: by === "guest" });
  } catch (error) {
    unsaved = asFailure(error);
  }
  table.setMayLackDrivers(record, true);
  const leaving = plan.verdict.to === "vm" ? passedThrough : table.groupOf(record);
  // A card that somebody else put in a VM that no rule names is not released from it.
  await mover.takeOut(record, leaving, { name: record.device.kind === "usb" ? name : "detach" });
  if (!unsaved) return;
  throw new Failure(unsaved.code, `it is detached, and that will be saved once the disk has room: ${unsaved.message}`);
}

/** For every kind but USB, whose release may also end a loan. */
export async function releaseToDriver(mover: Mover, id: string, by: Requester): Promise<void> {
  const { host, exclusively } = mover.context;
  const { record } = mover.find(id);
  mover.requireAuthority(record, by);
  const refusal = mover.refusalToRelease(record);
  if (refusal) throw refusal;
  const leaving = mover.groupOf(record).find(({ plan }) => plan.verdict.to === "vm" || isHeldBy(plan, "storage"));
  if (leaving) await takeOut(mover, leaving, "release", by);
  await exclusively(record, async () => {
    const busy = mover.groupOf(record).find(({ handover, isInVm }) => handover || isInVm);
    if (busy) throw mover.whyNot(busy.record);
    const cards = mover.groupOf(record).filter(({ device }) => device.kind === "pci" && !device.bridge);
    await allOrFailures(
      cards.map((card) => host.handovers[card.purpose().handover].release(card.device, { byUser: true })),
    );
  });
}

/**
 * Moves nothing while a guest may have data to write, or has a card that the desktop waits for: if the guest kept that,
 * nothing would bring the screen back. What somebody else put in a VM stays there.
 */
export async function releaseAll(mover: Mover, removal: Removal): Promise<string[]> {
  const { table } = mover.context;
  const all = table.all().map(({ device }) => mover.find(device.id));
  const storage = all.flatMap((one) => (one.handover && isHeldBy(one.plan, "storage") && whyItStays(one, "")) || []);
  const cards = all.flatMap(({ device, plan, possibleHolder, holders: [vm = possibleHolder] }) =>
    vm && returnsToHost(plan) ? `${vm.name} has ${device.label}, which returns when that VM shuts down` : [],
  );
  if (storage.length + cards.length > 0) throw new Failure("in_use", [...storage, ...cards].join("\n"));
  removal.hasBegun = true;
  const taken = all.filter(({ handover }) => handover).map(({ record }) => record);
  for (const record of taken) table.setMayLackDrivers(record, true);
  await mover.retry(table.all());
  return taken.flatMap((record) => (mover.snapshot(record).handover ? mover.whyNot(record).message : []));
}

export async function resetUsb(mover: Mover, id: string, by: Requester): Promise<void> {
  const { host, table, exclusively } = mover.context;
  const { record, device } = mover.findUsb(id);
  mover.requireAuthority(record, by);
  await exclusively(record, async () => {
    const protection = host.protection(device);
    if (protection) throw new Failure("protected", `${device.label} is not reset, because ${protection}`);
    await host.resetUsb(device);
  });
  table.setMayLackDrivers(record, true);
  await mover.reconcile([record]);
}
