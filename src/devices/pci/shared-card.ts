import { basename } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { Failure } from "../../common/failure.ts";
import type { PciDevice } from "../../model/device.ts";
import type { Handover, HandoverContext } from "../host.ts";
import { usersOf } from "./card-users.ts";
import { HostConsole } from "./host-console.ts";
import { groupMembers, isBridge } from "./reader.ts";

/** A desktop's programs end a moment after its display manager has stopped. */
const PAUSES_MS = [250, 750, 2000];

/** Extends a hand-over for a card that the host uses while its VM is off. It awaits programs and frees the console. */
export function withHostUse(inner: Handover<PciDevice>, { openJournal, log }: HandoverContext): Handover<PciDevice> {
  const hostConsole = new HostConsole(openJournal("host-console"), log);
  return {
    sticky: inner.sticky,
    async take(card, options) {
      if (options.returnsToHost && !card.bridge) {
        await requireNoUsers(card);
        await hostConsole.release(card);
      }
      await inner.take(card, options);
    },
    async release(card, options) {
      await inner.release(card, options);
      await hostConsole.restore(card);
    },
  };
}

/** Looks at the whole group, so that no function loses its driver if another cannot follow. */
async function requireNoUsers(card: PciDevice): Promise<void> {
  const group = groupMembers(card.sysPath)
    .filter((sysPath) => !isBridge(sysPath))
    .map((sysPath) => ({ sysPath, address: basename(sysPath) }));
  let users = usersOf(group);
  for (const pause of PAUSES_MS) {
    if (users.length === 0) return;
    await delay(pause);
    users = usersOf(group);
  }
  if (users.length > 0)
    throw new Failure("in_use", `${users.join(", ")}; stop that program first, for example in the rule's hook`);
}
