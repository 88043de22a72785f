// What the daemon knows now, about everything or about one device.
import type { DeviceView } from "../../broker/control.ts";
import { Failure } from "../../common/failure.ts";
import { withFingerprintIfReadable } from "../../devices/usb/fingerprint.ts";
import { DEVICE_KINDS, type UsbDevice } from "../../model/device.ts";
import { assessRisk } from "../../policy/risk.ts";
import { hasAny, MAY_ANSWER_PROMPTS } from "../access/client.ts";
import type { Fields, Payload } from "../protocol/messages.ts";
import { deviceStatus, loanStatus, protectionOf, usbDetails } from "../protocol/wire.ts";
import { openPrompts } from "./answers.ts";
import { type Call, visibleDevices } from "./call.ts";
import { isCalled, select } from "./select.ts";

export async function status(call: Call, { device: name }: Fields<"status">): Promise<Payload<"status">> {
  const { control, access } = call;
  const { onlyVm } = access;
  // A peer that is down takes seconds to ask, and `wait` asks about its device after every event.
  const peers = !name && onlyVm === undefined && call.peers.loaded ? await call.peers.loaded.list() : [];
  const mayAnswer = hasAny(access, MAY_ANSWER_PROMPTS);
  const prompts = onlyVm === undefined ? openPrompts(call) : [];
  const problem = call.configProblem();
  const mayReadConfig = access.permissions.includes("admin") && onlyVm === undefined;
  const views = visibleDevices(call).filter(({ device }) => !name || isCalled(device, name));
  return {
    devices: byKindAndPlace(views).map(deviceStatus),
    loans: onlyVm === undefined ? control.loans().map(loanStatus) : [],
    vms: control.vms().filter(({ name }) => name === (onlyVm ?? name)),
    prompts: prompts.map((prompt) => ({ ...prompt, nonce: mayAnswer ? prompt.nonce : null })),
    protection: protectionOf(control),
    ...(peers.length > 0 && { peers }),
    ...(problem && { config_problem: mayReadConfig ? problem : "root can see why with `vhotplug check`" }),
  };
}

function byKindAndPlace(views: DeviceView[]): DeviceView[] {
  const keyOf = ({ device }: DeviceView): string => {
    const padded = device.sysName.replace(/\d+/g, (digits) => digits.padStart(4, "0"));
    return `${DEVICE_KINDS.indexOf(device.kind)} ${device.kind === "pci" ? device.address : padded}`;
  };
  const keyed = views.map((view) => ({ view, key: keyOf(view) }));
  return keyed.sort((a, b) => (a.key < b.key ? -1 : 1)).map(({ view }) => view);
}

export async function inspect(call: Call, fields: Fields<"usb_inspect">): Promise<Payload<"usb_inspect">> {
  const [view] = select(call, "usb", fields) as [DeviceView];
  const refusal =
    call.access.onlyVm === undefined
      ? call.control.loanRefusal(view.device.id)
      : new Failure("permission_denied", "a guest cannot lend devices");
  const device = await withFingerprintIfReadable(view.device as UsbDevice);
  return {
    device: deviceStatus(view),
    usb_device: { ...usbDetails(device), id: device.id },
    risk: assessRisk(device),
    loan_refusal: refusal?.message ?? null,
  };
}
