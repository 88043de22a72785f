import { asFailure, type Failure } from "../../common/failure.ts";
import type { Device, UsbDevice } from "../../model/device.ts";
import type { Attachment, AttachRequest, Backend } from "../../vmm/backend.ts";

/** The commands for this many devices fit in a socket's buffer, so a batch never waits for the hypervisor to read. */
export const MAX_BATCH = 16;

/** Asks the hypervisor for all of the devices, in one call where it can. Never rejects. */
export async function attachEach(
  backend: Backend,
  requests: readonly AttachRequest[],
): Promise<Map<Device, Attachment | Failure>> {
  const asRefusal = (error: unknown): Failure => asFailure(error, "vm_refused");
  let outcomes: (Attachment | Failure)[] = [];
  if (backend.attachUsbBatch && requests.length > 1 && requests.every(isForUsb)) {
    outcomes = await backend.attachUsbBatch(requests).catch((error) => requests.map(() => asRefusal(error)));
  } else {
    for (const { device, options } of requests) {
      try {
        outcomes.push(await backend.attach(device, options));
      } catch (error) {
        outcomes.push(asRefusal(error));
      }
    }
  }
  return new Map(requests.map(({ device }, index) => [device, outcomes[index] as Attachment | Failure]));
}

function isForUsb(request: AttachRequest): request is AttachRequest<UsbDevice> {
  return request.device.kind === "usb";
}
