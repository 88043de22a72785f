// Which devices the page lists under which heading, and in what order.
import { useMemo } from "preact/hooks";
import type { DeviceStatus, LoanStatus, WireAnswer } from "../../../api/protocol/messages.ts";
import type { VmView } from "../../../broker/control.ts";
import { KINDS } from "../../../model/kinds.ts";
import { DEVICE_WORDING } from "../../wording.ts";
import { daemon, progressOf } from "../state/tasks.ts";
import { matches } from "./search.tsx";

export interface Place {
  /** Also its anchor. */
  key: string;
  name: string;
  vm?: VmView;
  devices: DeviceStatus[];
  /** Loans whose device or VM is gone. */
  loans: LoanStatus[];
  /** The devices that it has from other machines. */
  received: { label: string; peer: string }[];
}

export interface Places {
  attention: Place;
  running: Place[];
  host: Place;
  stopped: Place[];
}

export function sizeOf({ devices, loans, received }: Place): number {
  return devices.length + loans.length + received.length;
}

export function deviceMatches(query: string, device: DeviceStatus): boolean {
  const { name, kind, ids, sys_name, serial, socket, tag, vm, target_vm, state, reservation } = device;
  const words = [KINDS[kind].inConsole, DEVICE_WORDING[state][1], reservation?.holder];
  return matches(query, [name, ids, sys_name, serial, socket, tag, vm ?? target_vm, ...words]);
}

export function answerMatches(query: string, { name, vid, pid, serial, socket, vm }: WireAnswer): boolean {
  return matches(query, [name, `${vid ?? ""}:${pid ?? ""}`, serial, socket, vm]);
}

/** The VM that has the device, or that it is on its way to. */
function keyOf({ id, vm, state, target_vm }: DeviceStatus, opened: ReadonlySet<string>): string {
  // A problem outside an open row came from a prompt, so it is shown where the prompt was.
  if (state === "failed" || (progressOf(id).problem && !opened.has(id))) return "attention";
  const name = vm ?? (state === "waiting" || state === "attaching" ? target_vm : null);
  return daemon.model.vms.some((one) => one.name === name) ? `vm ${name}` : "host";
}

export function usePlaces(query: string, opened: ReadonlySet<string>): Places {
  const { devices, vms, loans, peers } = daemon.model;
  // A row stays among the results when it moves, and stays put while a request for it is under way.
  const shown = useMemo(() => new Map<string, string>(), [query]);
  for (const device of devices) {
    const follows = shown.has(device.id) ? !progressOf(device.id).pending : deviceMatches(query, device);
    if (follows) shown.set(device.id, keyOf(device, opened));
  }
  const streams = peers
    .flatMap(({ name, direction, devices }) =>
      direction === "from" ? devices.map((one) => ({ ...one, peer: name })) : [],
    )
    .filter((one) => matches(query, Object.values(one)));
  const place = (key: string, name: string, vm?: VmView): Place => {
    const received = streams.filter((one) => one.vm === vm?.name);
    return { key, name, vm, devices: devices.filter(({ id }) => shown.get(id) === key), loans: [], received };
  };
  const rank = (one: Place): number => (one.vm?.state === "unresponsive" ? 0 : sizeOf(one) > 0 ? 1 : 2);
  const guests = vms
    .map((vm) => place(`vm ${vm.name}`, vm.name, vm))
    .filter((one) => sizeOf(one) > 0 || matches(query, [one.name]))
    .sort((a, b) => rank(a) - rank(b));
  const lacking = loans.filter(({ state }) => state === "missing" || state === "orphaned");
  return {
    attention: { ...place("attention", "Needs attention"), loans: lacking.filter((one) => answerMatches(query, one)) },
    running: guests.filter(({ vm }) => vm?.state !== "down"),
    host: place("host", "Host"),
    stopped: guests.filter(({ vm }) => vm?.state === "down"),
  };
}
