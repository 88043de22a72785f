import type { Device } from "../model/device.ts";
import { type Choice, type ChoiceTable, NO_CHOICE } from "./choices-format.ts";
import type { Store } from "./store.ts";

/** The connected devices that share this one's identity. */
export type TwinsOf = (device: Device) => Device[];

const socketOf = (device: Device): string => device.socket ?? "";

/** The VMs that the user picked and the devices that they detached. */
export class Choices {
  private table: ChoiceTable;

  constructor(
    private readonly store: Store<ChoiceTable>,
    private readonly twinsOf: TwinsOf,
  ) {
    this.table = store.load();
  }

  isDetached(device: Device): boolean {
    const { detached, spared } = this.choiceFor(device);
    return detached && !spared.includes(socketOf(device));
  }

  isReleased(device: Device): boolean {
    return this.choiceFor(device).released;
  }

  rememberedVm(device: Device): string | null {
    const { vm, vmBySocket } = this.choiceFor(device);
    return vmBySocket[socketOf(device)] ?? vm;
  }

  /** Takes effect even if saving throws, because a full disk must not keep a camera on. */
  detach(devices: readonly Device[], released = false): void {
    this.table = this.edited(devices, (device, choice) => ({ ...this.withDetached(device, choice, true), released }));
    this.store.save(this.table);
  }

  /**
   * Ends a detach, and remembers `vm` if one is given. Changes nothing if it throws.
   * Returns a function that undoes it, and that takes effect even if saving throws.
   */
  attach(devices: readonly Device[], vm: string | null): () => void {
    const before = this.table;
    const after = this.edited(devices, (device, choice) => ({
      ...this.withVm(device, this.withDetached(device, choice, false), vm ?? this.rememberedVm(device)),
      released: false,
    }));
    if (JSON.stringify([...after]) === JSON.stringify([...before])) return () => {};
    const wasDetached = new Set(devices.filter((device) => this.isDetached(device)));
    this.store.save(after);
    this.table = after;
    return () => {
      this.table = this.edited(devices, (device, choice) => {
        const earlier = before.get(device.identity) ?? NO_CHOICE;
        // A twin's choice may have changed since, and must stay as it is.
        if (choice === (after.get(device.identity) ?? NO_CHOICE)) return earlier;
        const restored = this.withDetached(device, choice, wasDetached.has(device));
        return this.withVm(device, restored, earlier.vmBySocket[socketOf(device)] ?? earlier.vm);
      });
      this.store.save(this.table);
    };
  }

  /**
   * If a detached device is moved to another socket, it stays detached. If it is still plugged in where it was, the
   * new device is a twin and is not detached. Takes effect even if saving throws.
   */
  notice(device: Device): void {
    const choice = this.choiceFor(device);
    const socket = socketOf(device);
    const { detachedAt, spared } = choice;
    if (detachedAt.length === 0 || spared.includes(socket) || detachedAt.flat().includes(socket)) return;
    const occupied = this.twinsOf(device).map(socketOf);
    const missing = detachedAt.find((sockets) => !sockets.some((known) => occupied.includes(known)));
    this.table = this.edited([device], () =>
      missing
        ? { ...choice, detachedAt: detachedAt.map((sockets) => (sockets === missing ? [...sockets, socket] : sockets)) }
        : { ...choice, spared: [...spared, socket] },
    );
    this.store.save(this.table);
  }

  private choiceFor(device: Device): Choice {
    return this.table.get(device.identity) ?? NO_CHOICE;
  }

  private edited(devices: readonly Device[], edit: (device: Device, choice: Choice) => Choice): ChoiceTable {
    const table = new Map(this.table);
    for (const device of devices) {
      const choice = edit(device, table.get(device.identity) ?? NO_CHOICE);
      const isEmpty = !choice.detached && choice.vm === null && Object.keys(choice.vmBySocket).length === 0;
      if (isEmpty) table.delete(device.identity);
      else table.set(device.identity, choice);
    }
    return table;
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
