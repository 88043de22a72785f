import { Failure } from "../../common/failure.ts";
import { listNames } from "../../common/text.ts";
import { entrySeenBy } from "../history.ts";
import type { Fields, HistoryEntry, Payload } from "../protocol/messages.ts";
import { historyDevice } from "../protocol/wire.ts";
import type { Call } from "./call.ts";
import { isCalled } from "./select.ts";

export function history(call: Call, { device: name, limit }: Fields<"history">): Payload<"history"> {
  const entries = call.history.entries();
  const latest = (name ? entriesAbout(call, name, entries) : entries).slice(-(limit ?? 100));
  return { entries: latest.map((entry) => entrySeenBy(call.access, entry)) };
}

/** With the daemon's starts since the first of them, as nothing is recorded while it is down. */
function entriesAbout({ control }: Call, name: string, entries: HistoryEntry[]): HistoryEntry[] {
  // A node or link names only a connected device, whose earlier plugs count too.
  const keyOf = (one: NonNullable<HistoryEntry["device"]>): string =>
    [one.kind, one.name, one.ids, one.serial, one.socket ?? one.sys_name].join();
  const connected = control
    .devices()
    .flatMap(({ device }) => (isCalled(device, name) ? keyOf(historyDevice(device)) : []));
  const spellings = [name, name.toLowerCase(), `0000:${name.toLowerCase()}`];
  const isAbout = ({ device }: HistoryEntry): boolean =>
    device !== null &&
    (connected.includes(keyOf(device)) ||
      [device.id, device.sys_name, device.ids, device.serial, device.socket].some(
        (one) => one && spellings.includes(one),
      ));
  const first = entries.findIndex(isAbout);
  if (first >= 0) return entries.slice(first).filter((entry) => isAbout(entry) || entry.event === "started");
  if (connected.length > 0) return [];
  const known = entries.flatMap(({ device }) => (device ? `${device.serial ?? device.sys_name} (${device.name})` : []));
  const others = known.length > 0 ? `; it has ${listNames([...new Set(known.reverse())])}` : "";
  throw new Failure("not_found", `the history has no device called ${name}${others}`);
}
