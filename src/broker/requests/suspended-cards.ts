import { Failure } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import type { PciDevice } from "../../model/device.ts";
import { type Journal, writeOrWarn } from "../../state/journal.ts";
import type { DeviceView } from "../control.ts";

export interface SuspendedCard {
  id: string;
  label: string;
  vm: string;
}

/**
 * The PCI cards that a suspend took from their VMs, by address. They are kept apart from `Intent.suspended`, since
 * a card that vanishes loses its intent. The resume must still fail for it, so that the caller restarts the VM.
 */
export class SuspendedCards {
  constructor(
    private readonly cards: Journal<SuspendedCard>,
    private readonly log: Log,
  ) {}

  add({ address, id, label }: PciDevice, vm: string): void {
    writeOrWarn(this.log, () => this.cards.set(address, { id, label, vm }));
  }

  /** A suspend is for one run of a VM. */
  forgetVm(name: string): void {
    for (const [address, { vm }] of this.cards.entries()) if (vm === name) this.forget(address);
  }

  /** For after a resume. Throws if a card is gone, unless the one now at its address has taken its place. */
  requireBack(vmName: string | null, devices: readonly DeviceView[]): void {
    const lost: string[] = [];
    for (const [address, { id, label, vm }] of this.cards.entries()) {
      if (vm !== (vmName ?? vm)) continue;
      const now = devices.find(({ device }) => device.kind === "pci" && device.address === address);
      const isSameCard = now?.device.id === id;
      if (now?.vm === vm || now?.detached || (isSameCard && now.verdict.to !== "vm")) this.forget(address);
      else if (!now) lost.push(`${label} cannot return to ${vm}, because it is gone`);
      else if (!isSameCard) lost.push(`${label} cannot return to ${vm}: ${describeSuccessor(now)}`);
    }
    if (lost.length > 0) throw new Failure("device_gone", lost.join("; "));
  }

  private forget(address: string): void {
    writeOrWarn(this.log, () => this.cards.delete(address));
  }
}

function describeSuccessor({ device, state, reason }: DeviceView): string {
  return `${device.label} has its address now, and is in the state "${state}" because ${reason}`;
}
