import { asFailure, Failure } from "../../common/failure.ts";
import { listNames } from "../../common/text.ts";
import type { UsbDevice } from "../../model/device.ts";
import { writeOrWarn } from "../../state/journal.ts";
import type { DeviceView, ReservationNews, ReservationRequest } from "../control.ts";
import type { DeviceRecord } from "../desired/device-table.ts";
import { allowedVms, isHeldBy } from "../desired/goal.ts";
import { placeOf } from "../desired/grants/replugs.ts";
import { type Reservation, type Reservations, reservedFor } from "../desired/holds/reservations.ts";
import type { Owner } from "../desired/owner.ts";
import type { DeviceSnapshot } from "../reconcile/snapshot.ts";
import type { Mover } from "./mover.ts";
import { notForAnyVm, notForThisVm } from "./refusals.ts";

/** How long the holders have to connect again after the daemon's start. */
export const RECONNECT_MS = 30_000;
const MAX_RESERVATIONS = 256;

/** Gives free devices to the reservations in turn, and tells each holder how its own stands. */
export class ReservationQueue implements Owner {
  /** By key, with what each was last told. */
  private readonly clients = new Map<string, { tell(news: ReservationNews): void; last?: string }>();
  private readonly orphans: NodeJS.Timeout | undefined;
  private isReviewDue = false;
  private closed = false;

  constructor(
    private readonly mover: Mover,
    private readonly reservations: Reservations,
    private readonly viewOf: (record: DeviceRecord) => DeviceView,
  ) {
    const endOrphans = (): void => {
      for (const { key } of reservations.all()) if (!this.clients.has(key)) this.end(key, "its holder did not return");
    };
    this.orphans = reservations.all().length > 0 ? setTimeout(endOrphans, RECONNECT_MS) : undefined;
  }

  /** See `Control.reserveDevice`. */
  add(request: ReservationRequest): string {
    const { mover, reservations } = this;
    const { name } = mover.vmNamed(request.vm);
    const [named] = "tag" in request.wants ? [] : this.candidatesFor(request);
    if (named && !reservations.of(named.record) && !allowedVms(named.plan.verdict).includes(name)) {
      throw named.plan.verdict.to === "vm" ? notForThisVm(named, name) : notForAnyVm(named);
    }
    if (reservations.all().length >= MAX_RESERVATIONS) {
      throw new Failure("limit_exceeded", `there are ${MAX_RESERVATIONS} reservations already`);
    }
    const key = crypto.randomUUID();
    reservations.save({ ...request, key });
    this.review(named && key);
    return key;
  }

  /** See `Control.keepReservation`. */
  keep(key: string, tell: (news: ReservationNews) => void): () => boolean {
    this.require(key);
    const client = { tell };
    this.clients.set(key, client);
    this.settled();
    return () => {
      const isCurrent = !this.closed && this.clients.get(key) === client;
      if (isCurrent) this.end(key, "its holder is gone");
      return isCurrent;
    };
  }

  /** Rejects if the device should have left the holder's VM, and has not. */
  async giveBack(key: string): Promise<void> {
    const record = this.recordOf(this.require(key));
    this.end(key, "its holder gave it back");
    if (!record) return;
    await this.mover.reconcile([record]);
    const { plan, mayBeInVm } = this.mover.snapshot(record);
    if (!record.gone && mayBeInVm && isHeldBy(plan, "returned")) throw this.mover.whyNot(record);
  }

  /** Only the holder, or an admin by force, can ask to detach a reserved device. */
  beforeDetach(record: DeviceRecord): void {
    const { reservations } = this;
    const reservation = reservations.of(record);
    if (!reservation) return;
    const { key, detached = [] } = reservation;
    const others = detached.filter(({ identity }) => identity !== record.device.identity);
    const list = reservations.overruled.has(key) ? others : [...others, record.device];
    writeOrWarn(this.mover.context.log, () => reservations.save({ ...reservation, detached: list }));
  }

  /** See `Control.overrule`. */
  async overrule<T>(record: DeviceRecord, by: string, work: () => Promise<T>): Promise<T> {
    const { reservations } = this;
    const key = reservations.of(record)?.key ?? "";
    reservations.overruled.add(key);
    try {
      const outcome = await work();
      this.end(key, `${by} took the device by force`);
      return outcome;
    } finally {
      reservations.overruled.delete(key);
      for (const one of this.mover.context.table.inQueue(record.device.unit)) void this.mover.context.enqueue(one);
    }
  }

  /** A moment later, when the reconciler has finished with the device. */
  settled(): void {
    if (this.isReviewDue || this.reservations.all().length === 0) return;
    this.isReviewDue = true;
    queueMicrotask(() => {
      this.isReviewDue = false;
      if (!this.closed) this.review();
    });
  }

  vmRefreshed(): void {
    this.settled();
  }

  /** The reservations go on under the next daemon. */
  close(): void {
    this.closed = true;
    clearTimeout(this.orphans);
  }

  private require(key: string): Reservation {
    const reservation = this.reservations.all().find((one) => one.key === key);
    if (!reservation) throw new Failure("not_found", "the reservation has ended");
    return reservation;
  }

  private end(key: string, reason: string): void {
    const reservation = this.reservations.all().find((one) => one.key === key);
    if (!reservation) return;
    const record = this.recordOf(reservation);
    const { choices, log } = this.mover.context;
    this.reservations.delete(key);
    for (const device of reservation.detached ?? []) writeOrWarn(log, () => choices.attach([device], null));
    log.info(`The reservation of ${reservation.holder} has ended: ${reason}`);
    this.tell(key, { state: "ended", reason, device: null });
    this.clients.delete(key);
    if (record) void this.mover.retry([record]);
    this.settled();
  }

  /** `naming` is the key of a request that has just named its device, and so takes it as an attach would. */
  private review(naming?: string): void {
    for (const reservation of this.reservations.all()) {
      const { key, got } = reservation;
      try {
        this.tell(key, got ? this.newsOf(reservation) : this.serve(reservation, key === naming));
      } catch (error) {
        this.end(key, asFailure(error).message);
      }
    }
  }

  private serve(reservation: Reservation, isNamedNow: boolean): ReservationNews {
    const { grants, choices, vms, log } = this.mover.context;
    const { vm, wants } = reservation;
    const waiting = (reason: string): ReservationNews => ({ state: "waiting", reason, device: null });
    if (vms.named(vm)?.state !== "running") return waiting(vms.named(vm)?.reason ?? `there is no VM named ${vm}`);
    const candidates = this.candidatesFor(reservation);
    const obstacles = candidates.map((member) => this.obstacleTo(member, vm, isNamedNow));
    const free = candidates.filter((_, index) => !obstacles[index]);
    const { record, device, isDetached } = free.find(({ target }) => (target?.name ?? vm) === vm) ?? free[0] ?? {};
    if (!record || device?.kind !== "usb") {
      const none = "tag" in wants ? `no device has the tag ${JSON.stringify(wants.tag)} now` : "it is unplugged";
      return waiting(
        listNames(candidates.map(({ device }, index) => `${device.sysName} (${obstacles[index]})`)) || none,
      );
    }
    const got = { origin: grants.find(record, "follow")?.origin ?? device, since: new Date().toISOString() };
    this.reservations.save({ ...reservation, got });
    this.reservations.plugged(record);
    if (isDetached) writeOrWarn(log, () => choices.attach([device], null));
    void this.mover.retry([record]);
    return { state: "reserved", reason: `${device.label} is on its way`, device };
  }

  private candidatesFor({ wants }: ReservationRequest): DeviceSnapshot[] {
    const { table, planOf } = this.mover.context;
    const board = "tag" in wants ? undefined : wants.board;
    const itself = board ? table.withIdentity(board.identity) : [];
    const isWanted = (record: DeviceRecord): boolean => {
      const { device } = record;
      if (device.kind !== "usb") return false;
      if (itself.length > 0) return itself.includes(record);
      // What has taken a board's place may be its boot loader, unless it is another of its model.
      const isOther = device.vendorId === board?.vendorId && device.productId === board.productId;
      if (!("tag" in wants)) return placeOf(device) === placeOf(wants) && !isOther;
      const { verdict } = planOf(record);
      return verdict.to === "vm" && verdict.rule?.tag === wants.tag;
    };
    return table.all().flatMap((record) => (isWanted(record) ? this.mover.snapshot(record) : []));
  }

  /** Why the device is not free for this VM, or undefined. */
  private obstacleTo(member: DeviceSnapshot, vm: string, isNamedNow: boolean): string | undefined {
    const { record, plan, holders, possibleHolder, unqueriedVm, handover, isInVm } = member;
    const { grants } = this.mover.context;
    const other = this.reservations.of(record);
    if (other) return `it is ${reservedFor(other)}`;
    if (!allowedVms(plan.verdict).includes(vm)) return `it may not go to ${vm}`;
    const isTaken = grants.find(record, "request")?.by === "user" && plan.chosenVm !== vm;
    if (!isNamedNow && (isTaken || member.isDetached)) return "the user moved it, so it must be reserved by name";
    const hold = plan.holds.find((one) =>
      one.effect === "stays" ? one.vm.name !== vm : one.effect === "out" && !one.yieldsTo?.includes("reserve"),
    );
    const silentVm = [...holders, possibleHolder, unqueriedVm].find((one) => one && one.state !== "running");
    // The last holder's programs must lose the device, even if the next one has the same VM.
    const isMoving = isInVm ? isHeldBy(plan, "returned") : handover || possibleHolder;
    return hold?.reason ?? silentVm?.reason ?? (isMoving || this.mover.pending.of(record) ? "it is moving" : undefined);
  }

  private newsOf(reservation: Reservation): ReservationNews {
    const record = this.recordOf(reservation);
    if (!record) return { state: "reserved", reason: `${reservation.got?.origin.label} is unplugged`, device: null };
    const { state, vm, reason } = this.viewOf(record);
    const device = record.device as UsbDevice;
    if (state === "attached" && vm === reservation.vm) return { state, reason, device };
    return { state: "reserved", reason: `${device.label} is in the state "${state}" because ${reason}`, device };
  }

  private recordOf(reservation: Reservation): DeviceRecord | undefined {
    return this.mover.context.table.all().findLast((record) => this.reservations.of(record) === reservation);
  }

  private tell(key: string, news: ReservationNews): void {
    const client = this.clients.get(key);
    const summary = [news.state, news.reason, news.device?.id].join();
    if (!client || client.last === summary) return;
    client.last = summary;
    client.tell(news);
  }
}
