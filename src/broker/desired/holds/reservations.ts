import { Failure } from "../../../common/failure.ts";
import type { Device, UsbDevice } from "../../../model/device.ts";
import { type Journal, writeOrWarn } from "../../../state/journal.ts";
import type { Vm } from "../../actual/vm.ts";
import type { ReservationRequest, ReservationView } from "../../control.ts";
import type { DeviceRecord } from "../device-table.ts";
import { isHeldBy, type Plan } from "../goal.ts";
import { placeOf } from "../grants/replugs.ts";
import type { Context, Owner } from "../owner.ts";
import type { Hold, Subject } from "./hold.ts";

export interface Reservation extends ReservationRequest {
  /** Only its holder knows this. */
  key: string;
  /** Absent while it waits. It has the socket of `origin`, whatever is plugged in there. */
  got?: { origin: UsbDevice; since: string };
  /** What its holder has detached. These detaches end with it, or a killed job would keep its device from all others. */
  detached?: Device[];
}

/** It is in no VM because nobody has reserved it. */
export function isUnreserved(plan: Plan): boolean {
  return isHeldBy(plan, "returned") || isHeldBy(plan, "pool");
}

/** Keeps a reserved device for its holder's VM, and out of every VM between two reservations. */
export class Reservations implements Owner {
  /** The keys of those that an admin's request is about to end. They hold nothing meanwhile. */
  readonly overruled = new Set<string>();
  private readonly journal: Journal<readonly Reservation[]>;
  private list: readonly Reservation[];

  constructor(private readonly context: Pick<Context, "grants" | "openJournal" | "log">) {
    this.journal = context.openJournal("reservations");
    this.list = this.journal.get("all") ?? [];
  }

  /** In the order in which they were asked for. */
  all(): readonly Reservation[] {
    return this.list;
  }

  of({ device }: DeviceRecord): Reservation | undefined {
    return device.kind === "usb"
      ? this.list.find(({ got }) => got && placeOf(got.origin) === placeOf(device))
      : undefined;
  }

  viewOf(record: DeviceRecord): ReservationView | null {
    const { holder = "", vm = "", got } = this.of(record) ?? {};
    return got ? { holder, vm, since: got.since } : null;
  }

  /** Why a request without the reservation's `key` may not move the device, or null. */
  refusal(record: DeviceRecord, key?: string): Failure | null {
    const reservation = this.of(record);
    if (!reservation || reservation.key === key) return null;
    const fix = "wait for it with `usb run`, or as an admin attach or detach it with --force";
    return new Failure("in_use", `${record.device.label} is ${reservedFor(reservation)}; ${fix}`);
  }

  /** Changes nothing if it throws: the next daemon would give away a device whose reservation is not saved. */
  save(reservation: Reservation): void {
    const index = this.list.findIndex(({ key }) => key === reservation.key);
    const list = index < 0 ? [...this.list, reservation] : this.list.with(index, reservation);
    this.journal.set("all", list);
    this.list = list;
  }

  delete(key: string): void {
    this.list = this.list.filter((other) => other.key !== key);
    writeOrWarn(this.context.log, () => this.journal.set("all", this.list));
  }

  holdsOn({ record, verdict, currentVm }: Subject): Hold[] {
    if (verdict.to !== "vm") return [];
    const reservation = this.of(record);
    if (reservation) {
      if (this.overruled.has(reservation.key)) return [];
      const { vm } = reservation;
      const hold = { owner: "reservation", reason: `it is ${reservedFor(reservation)}` };
      if (verdict.vms.includes(vm)) return [{ ...hold, effect: "only", vm }];
      const reason = `${hold.reason}, but may not go there`;
      return [{ ...hold, reason, effect: "out", instead: "nowhere", state: "waiting" }];
    }
    const by = this.context.grants.find(record, "request")?.by;
    const isReturned = by === "reservation" && verdict.rule?.userChooses;
    const isInPool = verdict.rule?.chooseVm === "reservation" && (by !== "user" || currentVm === undefined);
    if (!isReturned && !isInPool) return [];
    const [owner, reason] = [isReturned ? "returned" : "pool", "it is free for the next reservation"];
    return [{ owner, reason, effect: "out", instead: "nowhere", state: "choosing", yieldsTo: ["attach", "reserve"] }];
  }

  found(record: DeviceRecord): void {
    this.plugged(record);
  }

  /** Sends a device in a reserved socket to the holder's VM, as far as the rules let it go there. */
  plugged(record: DeviceRecord): void {
    const { grants } = this.context;
    const { vm = "", got } = this.of(record) ?? {};
    if (!got) return;
    grants.give(record, { source: "choice", lifetime: "plug", vm });
    grants.give(record, { source: "request", lifetime: "plug", by: "reservation" });
    grants.give(record, { source: "follow", lifetime: "plug", origin: got.origin });
  }

  requested(record: DeviceRecord, vm?: string): void {
    const key = this.of(record)?.key;
    if (vm === undefined || record.device.kind !== "usb" || (key && !this.overruled.has(key))) return;
    this.context.grants.give(record, { source: "request", lifetime: "plug", by: "user" });
  }

  /** A device whose rule names one VM stays there after its reservation, like any other. */
  settled(record: DeviceRecord, { tentative }: Plan, arrivedIn: Vm | undefined): void {
    const { grants } = this.context;
    const wasReserved = grants.find(record, "request")?.by === "reservation" && !this.of(record);
    if (wasReserved && arrivedIn && !tentative) grants.revoke(record, "request");
  }
}

export function reservedFor({ vm, holder }: Reservation): string {
  return `reserved for ${vm} by ${holder}`;
}
