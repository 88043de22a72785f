import { deviceGone, Failure, messageOf } from "../../common/failure.ts";
import { withTimeout } from "../../common/wait.ts";
import { isPresent } from "../../linux/sysfs.ts";
import type { UsbDevice } from "../../model/device.ts";

const TIMEOUT_MS = 30_000;

/** Resets the device's port. One that comes back as something else is unplugged and plugged in by the kernel. */
export async function resetUsb(device: UsbDevice): Promise<void> {
  const late = (): Failure => new Failure("timeout", `the reset of ${device.label} does not finish`);
  await withTimeout(reset(device), TIMEOUT_MS, late).catch((error: unknown) => {
    if (error instanceof Failure) throw error;
    throw new Failure("host_error", `cannot reset ${device.label}: ${messageOf(error)}`);
  });
}

async function reset(device: UsbDevice): Promise<void> {
  const gone = deviceGone(device);
  const { WebUSB } = await import("usb");
  const all = await new WebUSB({ allowAllDevices: true }).getDevices();
  const target = all.find(({ bus, address }) => Number(bus) === device.bus && address === device.devnum);
  if (!target) throw gone;
  await target.open();
  try {
    // Its number could have been given to another device since it was looked up.
    if (!isPresent(device)) throw gone;
    await target.reset().catch((error: unknown) => {
      if (isPresent(device)) throw error;
    });
  } finally {
    await target.close();
  }
}
