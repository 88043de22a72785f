import type { Device } from "../../../model/device.ts";
import type { Rule, Verdict } from "../../../model/verdict.ts";
import type { Vm } from "../../actual/vm.ts";
import type { DeviceState } from "../../control.ts";
import type { DeviceRecord } from "../device-table.ts";

/** A reason why a device cannot simply go where its verdict sends it. It lasts for as long as its owner reports it. */
export type Hold = {
  owner: string;
  /** A phrase that can follow "because". */
  reason: string;
  /** The hold has no effect during these requests, or beside a hold of one of these owners. */
  yieldsTo?: readonly string[];
  /** A confined guest cannot move or reset the device meanwhile. */
  bindsGuests?: boolean;
} & Effect;

type Effect =
  /** It gets no driver, VM or prompt. */
  | { effect: "blocked" }
  /** It is in no VM. Without `instead`, the host still gets it if its rule says so while its VM is down. */
  | { effect: "out"; state: DeviceState; instead?: "host" | "nowhere" | "untouched" }
  /** It goes to this one of its rule's VMs, whatever is chosen. */
  | { effect: "only"; vm: string }
  /** It is off the host, although none of its VMs runs. `startingVm` is the one that it is for. */
  | { effect: "off-host"; startingVm?: string }
  /** It is not taken out of this VM. */
  | { effect: "stays"; vm: Vm };

/** What an owner may look at to say whether it holds a device. */
export interface Subject {
  record: DeviceRecord;
  device: Device;
  verdict: Verdict;
  /** The devices that move together with it, itself included, and the rules that send them to a VM. */
  group: readonly DeviceRecord[];
  rules: readonly Rule[];
  /** The VM that it is in or was sent to, if its verdict allows that VM. */
  currentVm: string | undefined;
  /** What the host may do with it if no VM is to have it. */
  hostVerdict(): Verdict;
}

export function holdsInForce(holds: readonly Hold[], request: string | undefined): Hold[] {
  const isPresent = (name: string): boolean => name === request || holds.some(({ owner }) => owner === name);
  return holds.filter(({ yieldsTo = [] }) => !yieldsTo.some(isPresent));
}

/** Whether a sleep or a suspend leaves a group alone. */
export function skipsSuspend(rules: readonly Rule[]): boolean {
  return rules.length > 0 && rules.every((rule) => rule.skipOnSuspend);
}
