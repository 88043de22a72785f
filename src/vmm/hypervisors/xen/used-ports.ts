import { dirname } from "node:path";
import { type Journal, journalsIn, writeOrWarn } from "../../../state/journal.ts";
import { followLinks } from "../../../state/store.ts";
import type { BackendContext } from "../../backend.ts";

/**
 * The USB ports of a domain that we filled, kept across host reboots. `xl restore` fills them again by bus and device
 * number, which by then may be any device, and that one must not pass for a device from the domain's own config.
 * The methods take the keys of the domain's entries, and ignore those of other kinds.
 */
export class UsedPorts {
  private readonly ports: Journal<true> | undefined;

  constructor(
    domainName: string,
    private readonly context: BackendContext,
  ) {
    const { persistency, statePath } = context.general;
    if (persistency) this.ports = journalsIn(dirname(followLinks(statePath)), context.log)(`xen-usb-${domainName}`);
  }

  has(key: string): boolean {
    return this.ports?.get(portIn(key) ?? "") !== undefined;
  }

  /** The ports that none of these entries is in. */
  except(keys: readonly string[]): string[] {
    const filled = keys.map(portIn);
    return this.ports?.entries().flatMap(([port]) => (filled.includes(port) ? [] : port)) ?? [];
  }

  /** A full disk is no reason to keep a keyboard from its VM. */
  mark(key: string, isUsed: boolean): void {
    const port = portIn(key);
    if (port) writeOrWarn(this.context.log, () => (isUsed ? this.ports?.set(port, true) : this.ports?.delete(port)));
  }
}

/** A key without the device: the domain's UUID, the controller and the port. */
function portIn(key: string): string | undefined {
  return /^\S+ usb \S+/.exec(key)?.[0];
}
