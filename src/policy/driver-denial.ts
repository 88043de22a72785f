import type { UsbDevice } from "../model/device.ts";
import type { Policy } from "./policy.ts";
import type { Clause, Selector } from "./selectors/selector.ts";

/**
 * Whether a `driverPath` in a list that refuses devices could change where the device goes, once its drivers are known.
 */
export function mayDenyByDriver(policy: Policy, device: UsbDevice): boolean {
  const byDriver = <D>(selectors: readonly Selector<D>[]): Clause<D>[] =>
    selectors.flatMap(({ clauses }) => clauses).filter(({ fields }) => fields.driverPath !== undefined);
  const winner = policy.usb.match(device)?.entry;
  const lists = policy.usb.entries.filter((entry) => entry === winner || entry.rule.follow).map(({ deny }) => deny);
  if (!winner && policy.authorization) {
    lists.push(policy.hostDeny);
    for (const { rule, allow, deny } of policy.hostRules.entries) lists.push(rule.action === "allow" ? deny : allow);
  }
  const holdsOtherwise = ({ conditions }: Clause<UsbDevice>): boolean =>
    conditions.every(({ names, holds }) => names.includes("driverPath") || holds(device));
  const mayDenyItsDisk = !winner && policy.block.entries.some(({ deny }) => byDriver(deny).length > 0);
  return mayDenyItsDisk || lists.flatMap(byDriver).some(holdsOtherwise);
}
