/**
 * A VM's entries for USB devices that are on another machine. Each is one end of a socket that carries usbredir.
 * Calls are made one at a time, and reject as those of a `Backend` do.
 */
export interface UsbStreams {
  /**
   * The ids of our entries, connected or not. Null if the VM does not run, or has migrated away. Rejects with
   * `vm_not_ready` while it loads a state.
   */
  list(): Promise<string[] | null>;
  /** Resolves to the descriptor of the socket's other end, which the caller closes. `speed` is in Mbit/s. */
  add(id: string, speed: number): Promise<number>;
  /** Also resolves if the entry was gone before. */
  remove(id: string): Promise<void>;
}

/** A machine that this one is paired with. */
export interface PeerView {
  name: string;
  /** Whether devices go to it, or come from it. */
  direction: "to" | "from";
  vms: string[];
  /** Only for `to`: storage may go there. */
  storage?: boolean;
  /** Why the two daemons are not connected, or null. Their streams do not depend on that. */
  problem: string | null;
  devices: { label: string; vm: string }[];
}

/** A VM of a paired machine. It `isOwn` if this machine has joined itself for it. */
export interface RemoteVm {
  name: string;
  isOwn: boolean;
}
