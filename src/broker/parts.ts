import type { Log } from "../common/log.ts";
import type { Config } from "../config/config.ts";
import type { Host } from "../devices/host.ts";
import type { Choices } from "../state/choices.ts";
import type { SavedAnswers } from "../state/saved-answers.ts";
import type { Leases } from "./actual/handovers.ts";
import type { Fleet } from "./actual/vms.ts";
import type { BrokerEvent } from "./control.ts";
import type { Entry, Roster } from "./desired/device-table.ts";

/** What the broker's classes work on. Each picks the parts that it needs. */
export interface Parts {
  config(): Config;
  host: Host;
  roster: Roster;
  fleet: Fleet;
  leases: Leases;
  choices: Choices;
  answers: SavedAnswers;
  log: Log;
  emit(event: BrokerEvent): void;
  /** Has the device and its unit looked at again. Resolves once that has been done. */
  wake(entry: Entry): Promise<void>;
}
