import type { Journal } from "../../../state/journal.ts";
import { realSocket } from "../../shared/address.ts";

export interface PortEntry {
  deviceId: string;
  node: string;
  /** Vendor and product id, which is all that crosvm tells about a port. */
  model: string;
  ours: boolean;
  /** The guest never got the device, or it is not known whether it did. */
  leftover?: boolean;
}

/** `adding` lasts if crosvm refused or did not answer. */
export type CardState = "adding" | "added";

/** What one run of crosvm was given. It cannot be asked: it names USB devices by model, and lists nothing else. */
export interface Notes {
  ports: Record<number, PortEntry>;
  /** An attach whose answer has not come, and the ports that were in use before it. */
  attaching: { entry: PortEntry; usedPorts: number[] } | null;
  /** By how many commands its USB replies are late, at most. See `UsbChannel`. */
  usbLag?: number;
  /** By device id. */
  cards: Record<string, { state: CardState }>;
  /** The device that each path on the command line led to. Its successor at that path is not in the VM. */
  launched: Record<string, string>;
}

/** The notes on one run of a VM, which outlast the daemon. Those on an earlier run are ignored. */
export class RunNotes {
  /** The journal has a run's notes under the socket as the config spelt it then. */
  private readonly socket: string;

  constructor(
    private readonly journal: Journal<{ run: string; notes: Notes }>,
    socket: string,
    private readonly run: string,
  ) {
    const noted = journal
      .entries()
      .find(([path, stored]) => stored.run === run && realSocket(path) === realSocket(socket));
    this.socket = noted?.[0] ?? socket;
  }

  get current(): Readonly<Notes> {
    const stored = this.journal.get(this.socket);
    return stored?.run === this.run ? stored.notes : { ports: {}, attaching: null, cards: {}, launched: {} };
  }

  update(change: (notes: Notes) => void): void {
    const before = this.current;
    const notes: Notes = structuredClone(before);
    change(notes);
    if (JSON.stringify(notes) === JSON.stringify(before)) return;
    this.journal.set(this.socket, { run: this.run, notes });
  }
}
