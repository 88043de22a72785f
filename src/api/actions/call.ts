import type { Control, DeviceView } from "../../broker/control.ts";
import { asFailure, Failure } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import type { Config } from "../../config/config.ts";
import type { Permission, VmConfig } from "../../model/config.ts";
import type { Device } from "../../model/device.ts";
import type { Answer, Scope } from "../../policy/answers.ts";
import type { Peers } from "../../remote/peers.ts";
import { type Access, type Client, hasAny } from "../access/client.ts";
import { isElsewhere, seenBy, withoutDetails } from "../access/own-devices.ts";
import type { History } from "../history.ts";
import type { Fields, TimedEvent, Warnings } from "../protocol/messages.ts";

/** What the API gets from the daemon. */
export interface ApiContext {
  config(): Config;
  control: Control;
  log: Log;
  historyPath: string;
  /** Resolves to the new config's warnings. */
  reload(): Promise<string[]>;
  /** A hook has named a VM. Resolves once `config` has it, if VMs are discovered. */
  vmFound?(vm: VmConfig): Promise<void>;
  /** Asks the hypervisors again which devices their own settings name. */
  refreshAssignments?(): Promise<void>;
  consoleLink(): Promise<string>;
  revokeConsole(): Promise<void>;
  peers: { loaded?: Peers; load(): Promise<Peers> };
  /** Requests wait for this, as the API listens before the devices are known. */
  ready?: Promise<void>;
}

/** One request, as its handler sees it. */
export interface Call extends ApiContext {
  client: Pick<Client, "name" | "howToGrant">;
  access: Access;
  history: History;
  session: { send(event: TimedEvent): void; whenClosed(listener: () => void): void };
  /** What the request says about its device's reservation. */
  reserved?: Pick<Fields<"usb_reset">, "reservation" | "force">;
  configProblem(): string | null;
}

export function visibleDevices({ control, access }: Call): DeviceView[] {
  return control.devices().flatMap((view) => seenBy(access, view) ?? []);
}

export function withWarnings(warnings: string[]): Warnings {
  return warnings.length > 0 ? { warnings } : {};
}

/** For a permanent answer or loan that holds in fewer places than the user may think. */
export function portWarnings(device: Device | undefined, { permanent, scope }: Answer<Scope>): string[] {
  if (!permanent || scope !== "device" || device?.kind !== "usb" || device.serial !== null) return [];
  return [`${device.label} has no serial number, so this holds only in that port; --scope model covers every port`];
}

export function requirePermission(call: Call, what: string, anyOf: readonly Permission[]): void {
  if (hasAny(call.access, anyOf)) return;
  const message = `${what} needs the permission "${anyOf.join('" or "')}", which ${call.client.name} lacks`;
  const advice = call.client.howToGrant?.(anyOf[0] as Permission);
  throw new Failure("permission_denied", advice ? `${message}; ${advice}` : message);
}

/** Does something that changes the world, and records who asked for it. `what` follows "asks to". */
export async function perform<T>(
  call: Call,
  what: string,
  work: () => T | Promise<T>,
  ids: readonly string[] = [],
): Promise<T> {
  const devices = ids.flatMap((id) => call.control.device(id)?.device ?? []);
  const record = (event: "requested" | "refused", detail: string): void => {
    for (const device of devices.length > 0 ? devices : [null]) {
      call.history.add(event, device, { by: call.client.name, detail });
    }
  };
  call.log.info(`${call.client.name} asks to ${what}`);
  record("requested", what);
  try {
    return await work();
  } catch (error) {
    const failure = asFailure(error);
    call.log.warn(`Could not ${what} for ${call.client.name}: ${failure.message}`);
    record("refused", failure.message);
    throw call.access.onlyVm === undefined ? failure : withoutDetails(failure);
  }
}

/** `perform`, for a request that moves one device, which must not be reserved by somebody else. */
export async function performOn<T>(
  call: Call,
  { id, label }: Device,
  what: string,
  work: () => Promise<T>,
): Promise<T> {
  const { onlyVm } = call.access;
  const view = onlyVm === undefined ? undefined : call.control.device(id);
  // A confined guest may not move a device that another VM has or is waiting for.
  if (view && onlyVm && isElsewhere(view, onlyVm)) throw new Failure("in_use", `${label} is in use elsewhere`);
  const unlessReserved = (): Promise<T> => {
    const refusal = call.control.reservationRefusal(id, call.reserved?.reservation ?? undefined);
    if (!refusal) return work();
    if (!call.reserved?.force || onlyVm !== undefined) throw refusal;
    requirePermission(call, "force", ["admin"]);
    return call.control.overrule(id, call.client.name, work);
  };
  return perform(call, what, unlessReserved, [id]);
}
