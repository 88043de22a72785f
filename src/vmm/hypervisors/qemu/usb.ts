import { constants } from "node:fs";
import { asFailure, Failure, messageOf } from "../../../common/failure.ts";
import { openNode } from "../../../devices/nodes.ts";
import { requirePresent } from "../../../linux/sysfs.ts";
import type { UsbDevice } from "../../../model/device.ts";
import type { Attachment, AttachRequest } from "../../backend.ts";
import { pathOf } from "../../qmp/objects.ts";
import { type Qmp, refusalOf } from "../../qmp/qmp.ts";
import { explainRefusal, type KnownRefusal } from "../../shared/failures.ts";
import type { GuestPorts } from "../../shared/guest-ports.ts";
import { placeOf, slowsDown, type UsbPort } from "../../shared/port-choice.ts";
import { attachmentFor, handleFor } from "./entries.ts";
import { withFdSet, withNodeName } from "./fd-sets.ts";
import { BEST_CONTROLLER, UsbPorts } from "./usb-ports.ts";

/** What QEMU says when a port or a bus is not as it was last seen. */
const PORT_REFUSED = /not found \(in use\?\)|Bus '.*' not found/;

const KNOWN_REFUSALS: KnownRefusal[] = [
  [/not a valid device model/, "unsupported", "use a QEMU that was built with libusb"],
  [/No 'usb-bus' bus/, "unsupported", `add ${BEST_CONTROLLER}`],
  [
    /Permission denied/,
    "vm_refused",
    "QEMU could not be given a descriptor, so its user needs access to the device node",
  ],
  [/failed to init libusb/, "vm_refused", "QEMU's sandbox must let it see /dev/bus/usb and use netlink"],
];

interface UsbRequest extends AttachRequest<UsbDevice> {
  /** Its descriptor, or null when only QEMU may open the node. */
  opening: Promise<number | null>;
  guestPorts: GuestPorts;
}

export async function openUsbNode(device: UsbDevice): Promise<number | null> {
  try {
    return await openNode(device, constants.O_RDWR);
  } catch (error) {
    if (error instanceof Failure && error.cause === "EACCES") return null;
    throw error;
  }
}

/**
 * Sends the commands for all of the devices at once. Tries with the ports as they were last seen, and looks again only
 * for the devices for which those will not do.
 */
export async function attachUsb(
  qmp: Qmp,
  cache: { usbPorts?: UsbPorts },
  requests: readonly UsbRequest[],
): Promise<(Attachment | Failure)[]> {
  await Promise.allSettled(requests.map(({ opening }) => opening));
  const firstTries = requests.map((request) => plugIfPortIsFree(qmp, cache.usbPorts, request));
  const readPorts = async (): Promise<UsbPorts> => {
    await Promise.allSettled(firstTries);
    cache.usbPorts = await UsbPorts.read(qmp);
    return cache.usbPorts;
  };
  let freshPorts: Promise<UsbPorts> | undefined;
  const attaching = requests.map(async (request, index) => {
    const attachment = await firstTries[index];
    if (attachment) return attachment;
    freshPorts ??= readPorts();
    return plug(qmp, await freshPorts, request, await request.opening);
  });
  return Promise.all(attaching.map((one) => one.catch((error: unknown) => asFailure(error, "vm_refused"))));
}

async function plugIfPortIsFree(
  qmp: Qmp,
  ports: UsbPorts | undefined,
  request: UsbRequest,
): Promise<Attachment | null> {
  const fd = await request.opening;
  try {
    return ports?.hasRoomFor(request.device) ? await plug(qmp, ports, request, fd) : null;
  } catch (error) {
    if (PORT_REFUSED.test(messageOf(error))) return null;
    throw error;
  }
}

async function plug(qmp: Qmp, ports: UsbPorts, request: UsbRequest, fd: number | null): Promise<Attachment> {
  const { device, guestPorts } = request;
  // QEMU never closes the descriptor of an unplugged device, and we may have waited long for it since the open.
  requirePresent(device);
  const handle = handleFor(device);
  const port = ports.choose(device, guestPorts);
  // Before QEMU answers, so that the next device of the batch gets another port.
  ports.added(handle, port);
  try {
    const { refusal, attached } = await addUsbHost(qmp, port, request, fd);
    if (refusal === null && !attached) await qmp.send("device_del", { id: handle });
    requirePresent(device);
    if (refusal !== null) throw explain(refusal, port, device);
    if (!attached) throw new Failure("vm_refused", "QEMU took the device but did not plug it into the guest");
  } catch (error) {
    ports.removed(handle);
    throw error;
  }
  if (port) guestPorts.note(device, placeOf(port));
  const caveat = ports.caveat(handle, device);
  return { ...attachmentFor(device), ...(caveat && { caveat }) };
}

interface Outcome {
  refusal: string | null;
  attached: boolean;
}

/** Names the device in the most exact way that this QEMU takes, and never by ids that a twin would share. */
async function addUsbHost(
  qmp: Qmp,
  port: UsbPort | null,
  { device, options }: UsbRequest,
  fd: number | null,
): Promise<Outcome> {
  const id = handleFor(device);
  const common = { driver: "usb-host", id, bus: port?.bus, port: port?.name, "guest-reset": options.guestReset };
  const add = async (source: object): Promise<Outcome> => {
    const [reply, attached] = await Promise.all([
      qmp.send("device_add", { ...common, ...source }),
      qmp.property(pathOf(id), "attached", { last: true }),
    ]);
    return { refusal: refusalOf(reply), attached: attached === true };
  };

  const [addFdReply, byFd] = fd === null ? [] : await withFdSet(qmp, fd, (hostdevice) => add({ hostdevice }));
  const outcome = byFd && !addFdReply?.error ? byFd : await add({ hostdevice: device.node });
  return outcome.refusal?.includes("hostdevice") ? add({ hostbus: device.bus, hostaddr: device.devnum }) : outcome;
}

function explain(refusal: string, port: UsbPort | null, device: UsbDevice): Failure {
  const said = `QEMU refused the device: ${withNodeName(refusal, device)}`;
  const isTooSlow = /failed to open host usb|speed mismatch/.test(refusal) && (!port || slowsDown(port, device));
  const fix = `a device of ${device.speed} Mbit/s needs a port that is as fast; add ${BEST_CONTROLLER}`;
  return isTooSlow ? new Failure("unsupported", `${said}; ${fix}`) : explainRefusal(said, KNOWN_REFUSALS);
}
