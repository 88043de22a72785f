import { isDeepStrictEqual } from "node:util";
import type { Device } from "../model/device.ts";
import { type Choice, type ChoiceTable, NO_CHOICE } from "./choices-format.ts";
import { writeEventually } from "./save-later.ts";
import type { Store } from "./store.ts";

/** The devices with this identity that are plugged in right now. */
type ConnectedWith = (identity: string) => Device[];

const socketOf = (device: Device): string => device.socket ?? "";

/** The VMs that the user picked and the devices that they detached. */
export class Choices {
  private table: ChoiceTable;
  /** What the store holds. It lags behind `table` after a save has failed. */
  private saved: ChoiceTable;

  constructor(
    private readonly store: Store<ChoiceTable>,
    private readonly connectedWith: ConnectedWith,
  ) {
    this.table = store.load((table) => {
      this.table = table;
      this.saved = table;
    });
    this.saved = this.table;
  }

  isDetached(device: Device): boolean {
    const { detached, spared } = this.choiceFor(device);
    return detached && !spared.includes(socketOf(device));
  }

  /** It is detached, and not by a confined guest. */
  isDetachedByHost(device: Device): boolean {
    return this.isDetached(device) && !this.choiceFor(device).byGuest;
  }

  isReleased(device: Device): boolean {
    return this.choiceFor(device).released;
  }

  rememberedVm(device: Device): string | null {
    const { vm, vmBySocket } = this.choiceFor(device);
    return vmBySocket[socketOf(device)] ?? vm;
  }

  /** Takes effect even if saving throws, and is saved later then, because a full disk must not keep a camera on. */
  detach(devices: readonly Device[], { released = false, byGuest = false } = {}): void {
    this.store.refresh?.();
    this.table = this.edited(devices, (device, choice) => ({
      ...this.withDetached(device, choice, true),
      released,
      // Twins share this flag, so it is set only while the host has detached none of them.
      byGuest: byGuest && (choice.byGuest || !choice.detached),
    }));
    writeEventually(() => this.save(this.table));
  }

  /** Ends a detach, and remembers `vm` if one is given. Changes nothing if it throws. */
  attach(devices: readonly Device[], vm: string | null): void {
    this.store.refresh?.();
    const table = this.attached(devices, vm);
    if (table === this.table) return;
    this.save(table);
    this.table = table;
  }

  /** Throws if `attach` would have to save and could not, so that no device is moved in vain. */
  requireRoomFor(devices: readonly Device[], vm: string | null): void {
    this.store.refresh?.();
    if (this.attached(devices, vm) === this.table) return;
    this.store.save(this.table);
    this.saved = this.table;
  }

  /**
   * Applies the user's earlier choices to a device that has just appeared. Takes effect even if saving throws.
   * `predecessor` was last in its socket; it is "unknown" for a device that was there before the daemon.
   */
  notice(device: Device, predecessor: Device | null | "unknown" = null): void {
    const noticed = (): ChoiceTable =>
      this.edited([device], (_, choice) => this.withSocket(device, this.withOtherModes(device, choice, predecessor)));
    // Most plugs change nothing, and need not wait for the disk.
    if (noticed() === this.table) return;
    this.store.refresh?.();
    this.table = noticed();
    writeEventually(() => this.save(this.table));
  }

  private choiceFor(device: Device): Choice {
    return this.table.get(device.identity) ?? NO_CHOICE;
  }

  private twinsOf(device: Device): Device[] {
    return this.connectedWith(device.identity).filter((other) => other.id !== device.id);
  }

  /**
   * A phone has one product id for charging and another for file transfer. These are the stored choices for the same
   * vendor and serial number under other product ids, as far as no such device is plugged in.
   */
  private otherModesOf(device: Device): [identity: string, choice: Choice][] {
    if (device.kind !== "usb" || device.serial === null) return [];
    const family = (identity: string): string => identity.replace(/:[0-9a-f]{4}:/, "::");
    const own = family(device.identity);
    return [...this.table].filter(
      ([identity]) => identity !== device.identity && family(identity) === own && !this.connectedWith(identity)[0],
    );
  }

  private save(table: ChoiceTable): void {
    if (table !== this.saved) this.store.save(table);
    this.saved = table;
  }

  private attached(devices: readonly Device[], vm: string | null): ChoiceTable {
    let table = this.edited(devices, (device, choice) => {
      const attached = this.withDetached(device, choice, false);
      const byGuest = attached.detached && attached.byGuest;
      return { ...this.withVm(device, attached, vm ?? this.rememberedVm(device)), released: false, byGuest };
    });
    for (const [identity, choice] of devices.flatMap((device) => this.otherModesOf(device))) {
      table = withChoice(table, identity, { ...NO_CHOICE, vm: choice.vm, vmBySocket: choice.vmBySocket });
    }
    return table;
  }

  private edited(devices: readonly Device[], edit: (device: Device, choice: Choice) => Choice): ChoiceTable {
    return devices.reduce(
      (table, device) => withChoice(table, device.identity, edit(device, table.get(device.identity) ?? NO_CHOICE)),
      this.table,
    );
  }

  /**
   * A detach holds in every mode. Two products can share a serial number, so the VM carries over only in one socket.
   */
  private withOtherModes(device: Device, choice: Choice, predecessor: Device | null | "unknown"): Choice {
    const modes = this.otherModesOf(device);
    const [, detached] = modes.find(([, one]) => one.detached && !one.spared.includes(socketOf(device))) ?? [];
    const isEarlierMode = (identity: string): boolean =>
      predecessor === "unknown" ? choice.vm === null : identity === predecessor?.identity;
    const [, earlier] = modes.find(([identity, { vm }]) => vm !== null && isEarlierMode(identity)) ?? [];
    const withVm = earlier ? { ...choice, vm: earlier.vm } : choice;
    if (!detached) return withVm;
    const byGuest = detached.byGuest && (choice.byGuest || !choice.detached);
    return { ...this.withDetached(device, withVm, true), released: detached.released, byGuest };
  }

  /**
   * If a detached device is moved to another socket, it stays detached. If it is still plugged in where it was, the
   * new device is a twin and is not detached.
   */
  private withSocket(device: Device, choice: Choice): Choice {
    const socket = socketOf(device);
    const { detachedAt, spared } = choice;
    if (detachedAt.length === 0 || spared.includes(socket) || detachedAt.flat().includes(socket)) return choice;
    const occupied = this.twinsOf(device).map(socketOf);
    const missing = detachedAt.find((sockets) => !sockets.some((known) => occupied.includes(known)));
    if (!missing) return { ...choice, spared: [...spared, socket] };
    return {
      ...choice,
      detachedAt: detachedAt.map((sockets) => (sockets === missing ? [...sockets, socket] : sockets)),
    };
  }

  private withDetached(device: Device, choice: Choice, detached: boolean): Choice {
    if (detached === this.isDetached(device)) return choice;
    const socket = socketOf(device);
    const twins = this.twinsOf(device);
    const others = choice.detachedAt.filter((sockets) => !sockets.includes(socket));
    const unlisted = twins.filter((twin) => this.isDetached(twin) && !others.flat().includes(socketOf(twin)));
    const detachedAt = [...others, ...[...unlisted, ...(detached ? [device] : [])].map((one) => [socketOf(one)])];
    if (detachedAt.length === 0) return { ...choice, detached: false, detachedAt, spared: [] };
    const seen = new Set([...choice.spared, ...twins.map(socketOf), socket]);
    return {
      ...choice,
      detached: true,
      detachedAt,
      spared: [...seen].filter((one) => !detachedAt.flat().includes(one)),
    };
  }

  private withVm(device: Device, choice: Choice, vm: string | null): Choice {
    if (vm === this.rememberedVm(device)) return choice;
    const { [socketOf(device)]: _replaced, ...others } = choice.vmBySocket;
    if (this.twinsOf(device).length === 0) return { ...choice, vm, vmBySocket: others };
    return { ...choice, vmBySocket: vm === null ? others : { ...others, [socketOf(device)]: vm } };
  }
}

/** Returns the same table if nothing changes, so that an unchanged choice is not saved again. */
function withChoice(table: ChoiceTable, identity: string, choice: Choice): ChoiceTable {
  const before = table.get(identity) ?? NO_CHOICE;
  if (choice === before || isDeepStrictEqual(choice, before)) return table;
  const changed = new Map(table);
  const isEmpty = !choice.detached && choice.vm === null && Object.keys(choice.vmBySocket).length === 0;
  if (isEmpty) changed.delete(identity);
  else changed.set(identity, choice);
  return changed;
}
