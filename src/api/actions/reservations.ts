// A reservation lasts for as long as its holder's connection.
import type { DeviceView, ReservationRequest } from "../../broker/control.ts";
import { Failure } from "../../common/failure.ts";
import { listNames } from "../../common/text.ts";
import type { Permission } from "../../model/config.ts";
import type { UsbDevice } from "../../model/device.ts";
import type { Fields, Payload } from "../protocol/messages.ts";
import { usbDetails } from "../protocol/wire.ts";
import { type Call, perform } from "./call.ts";
import { isCalled, isExactName, requireTag, select, vmNamed } from "./select.ts";

/** `control` is not among them: every guest has it, and could then keep a camera from its kill switch. */
export const MAY_RESERVE: readonly Permission[] = ["reserve", "admin"];

export async function reserve(call: Call, fields: Fields<"usb_reserve">): Promise<Payload<"usb_reserve">> {
  const { device: name, tag, vm, job } = fields;
  if (!name === !tag) throw new Failure("bad_request", 'give exactly one of "device" and "tag"');
  vmNamed(call.config(), vm);
  const device = name ? deviceCalled(call, name) : undefined;
  const board = device && isExactName(device, name as string) ? device : undefined;
  const wants = device ? { socket: device.socket, sysName: device.sysName, board } : tagFor(call, tag as string, vm);
  const holder = job ? `${JSON.stringify(job)} of ${call.client.name}` : call.client.name;
  const what = `reserve ${device?.label ?? `a device tagged ${JSON.stringify(tag)}`} for ${vm}`;
  const add = (): string => call.control.reserveDevice({ wants, vm, holder });
  const reservation = await perform(call, what, add, device ? [device.id] : []);
  keepReservation(call, { reservation });
  return { reservation };
}

/** A board that somebody else has reserved may be in its boot loader, or switched off, just now. */
function deviceCalled(call: Call, name: string): UsbDevice {
  const isConnected = call.control.devices().some(({ device }) => device.kind === "usb" && isCalled(device, name));
  const reserved = isConnected ? [] : call.control.reservedDevices().filter((device) => isCalled(device, name));
  return (
    reserved.length === 1 ? reserved[0] : (select(call, "usb", { device: name }) as [DeviceView])[0].device
  ) as UsbDevice;
}

function tagFor(call: Call, tag: string, vm: string): ReservationRequest["wants"] {
  requireTag(call, tag, "usb");
  const vms = call.config().policy.usb.entries.flatMap(({ rule }) => (rule.tag === tag ? rule.vms : []));
  if (vms.includes(vm)) return { tag };
  const allowed = listNames([...new Set(vms)]);
  throw new Failure("not_allowed", `the devices tagged ${JSON.stringify(tag)} may go to ${allowed}, but not to ${vm}`);
}

export function keepReservation(call: Call, { reservation }: Fields<"reservation_keep">): void {
  const { control, session, history, client } = call;
  let last: UsbDevice | null = null;
  const drop = control.keepReservation(reservation, ({ state, reason, device }) => {
    last = device ?? last;
    const usb_device = device && { ...usbDetails(device), id: device.id };
    session.send({ event: "reservation", reservation, state, reason, usb_device, time: new Date().toISOString() });
  });
  session.whenClosed(() => {
    if (drop()) history.add("requested", last, { by: client.name, detail: "end its reservation, by disconnecting" });
  });
}

export function endReservation(call: Call, { reservation }: Fields<"reservation_end">): Promise<void> {
  const { control } = call;
  const own = control
    .devices()
    .filter((view) => view.reservation && !control.reservationRefusal(view.device.id, reservation));
  const ids = own.map(({ device }) => device.id);
  return perform(call, "end its reservation", () => control.endReservation(reservation), ids);
}
