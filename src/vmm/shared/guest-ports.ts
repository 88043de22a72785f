import type { Log } from "../../common/log.ts";
import type { UsbDevice } from "../../model/device.ts";
import { type Journal, type OpenJournal, writeOrWarn } from "../../state/journal.ts";

type LastUser = Pick<UsbDevice, "identity" | "socket">;

/** Which device last had each USB port of one VM. A guest names devices by their ports, so they should keep them. */
export class GuestPorts {
  private journal: Journal<LastUser> | undefined;

  constructor(private readonly context: { vm: { name: string }; openJournal: OpenJournal; log: Log }) {}

  /** Read at its first use, since most VMs are off. */
  private get lastUsers(): Journal<LastUser> {
    this.journal ??= this.context.openJournal(`guest-ports-${encodeURIComponent(this.context.vm.name)}`);
    return this.journal;
  }

  /** The ports that the device had before, else those that no device has had, else all of them. */
  preferred<Port>(device: UsbDevice, free: readonly Port[], nameOf: (port: Port) => string): Port[] {
    const preferences = [
      // First, because cheap adapters of one model often share a serial number.
      (user?: LastUser) => isSamePlug(user, device),
      (user?: LastUser) => device.serial !== null && user?.identity === device.identity,
      (user?: LastUser) => user === undefined,
    ];
    const choices = preferences.map((fits) => free.filter((port) => fits(this.lastUsers.get(nameOf(port)))));
    return choices.find((ports) => ports.length > 0) ?? [...free];
  }

  note(device: UsbDevice, port: string): void {
    if (isSamePlug(this.lastUsers.get(port), device)) return;
    writeOrWarn(this.context.log, () => {
      for (const [other, user] of this.lastUsers.entries()) if (isSamePlug(user, device)) this.lastUsers.delete(other);
      this.lastUsers.set(port, { identity: device.identity, socket: device.socket });
    });
  }
}

function isSamePlug(user: LastUser | undefined, { identity, socket }: UsbDevice): boolean {
  return user?.identity === identity && user.socket === socket;
}
