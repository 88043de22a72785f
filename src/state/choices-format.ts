import { type Format, isRecord } from "./store.ts";

/** What the user chose for all devices of one identity. Devices that share one are twins, told apart by socket. */
export interface Choice {
  vm: string | null;
  vmBySocket: Record<string, string>;
  detached: boolean;
  /** It is detached, and the user gave it back to its host driver. */
  released: boolean;
  /** A confined guest detached it, so such a guest may also attach it again. */
  byGuest: boolean;
  /** For each detached twin, the sockets in which it has been seen. Empty when that is not known. */
  detachedAt: string[][];
  /** The sockets of the twins that were not detached. */
  spared: string[];
}

export type ChoiceTable = ReadonlyMap<string, Choice>;

export const NO_CHOICE: Choice = {
  vm: null,
  vmBySocket: {},
  detached: false,
  released: false,
  byGuest: false,
  detachedAt: [],
  spared: [],
};

/** The Python tool's two keys, which it can still read, and more for what its format cannot hold. */
export const CHOICES_FORMAT: Format<ChoiceTable> = {
  version: 1,
  empty: () => new Map(),

  decode(data) {
    if (!("selected_vms" in data || "disconnected_devices" in data) && Object.keys(data).length > 0) {
      throw new Error("it has neither selected_vms nor disconnected_devices");
    }
    const table = new Map<string, Choice>();
    const merge = (identity: string, part: Partial<Choice>): void => {
      table.set(identity, { ...(table.get(identity) ?? NO_CHOICE), ...part });
    };
    for (const [identity, vm] of Object.entries(namesIn(data.selected_vms))) merge(identity, { vm });
    for (const identity of listIn(data.disconnected_devices)) merge(identity, { detached: true });
    for (const identity of listIn(data.released_devices)) merge(identity, { released: true });
    for (const identity of listIn(data.disconnected_by_guests)) merge(identity, { byGuest: true });
    for (const [identity, value] of Object.entries(recordIn(data.sockets))) {
      const { selected, disconnected, spared } = recordIn(value);
      const detachedAt = itemsIn(disconnected).map(listIn);
      merge(identity, { vmBySocket: namesIn(selected), detachedAt, spared: listIn(spared) });
    }
    return table;
  },

  encode(table) {
    const entries = [...table];
    const byGuests = entries.filter(([, choice]) => choice.byGuest).map(([identity]) => identity);
    const bySocket = entries.filter(([, choice]) => choice.detached || Object.keys(choice.vmBySocket).length > 0);
    return {
      selected_vms: Object.fromEntries(entries.flatMap(([identity, { vm }]) => (vm === null ? [] : [[identity, vm]]))),
      disconnected_devices: entries.filter(([, choice]) => choice.detached).map(([identity]) => identity),
      released_devices: entries.filter(([, choice]) => choice.released).map(([identity]) => identity),
      ...(byGuests.length > 0 && { disconnected_by_guests: byGuests }),
      sockets: Object.fromEntries(
        bySocket.map(([identity, { vmBySocket, detachedAt, spared }]) => [
          identity,
          { selected: vmBySocket, disconnected: detachedAt, spared },
        ]),
      ),
    };
  },

  salvage(text) {
    const list = /"disconnected_devices"\s*:\s*\[([^\]]*)/.exec(text)?.[1] ?? "";
    const identities = [...list.matchAll(/"([^"\\]+)"/g)].flatMap((match) => match[1] ?? []);
    return new Map(identities.map((identity) => [identity, { ...NO_CHOICE, detached: true }]));
  },
};

/** A part that is missing or null counts as `empty`. */
function checked<T>(value: unknown, empty: unknown, isRight: (value: unknown) => value is T, what: string): T {
  const part = value ?? empty;
  if (isRight(part)) return part;
  throw new Error(`something else stands where ${what} belongs`);
}

const recordIn = (value: unknown): Record<string, unknown> => checked(value, {}, isRecord, "an object");
const itemsIn = (value: unknown): unknown[] => checked(value, [], Array.isArray, "a list");
const nameIn = (value: unknown): string => checked(value, null, (name) => typeof name === "string", "a name");
const listIn = (value: unknown): string[] => itemsIn(value).map(nameIn);

function namesIn(value: unknown): Record<string, string> {
  const entries = Object.entries(recordIn(value)).filter(([, name]) => name !== null);
  return Object.fromEntries(entries.map(([key, name]) => [key, nameIn(name)]));
}
