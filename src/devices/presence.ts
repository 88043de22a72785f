import { deviceGone } from "../common/failure.ts";
import { isPresent } from "../linux/sysfs.ts";
import type { Device } from "../model/device.ts";

export function requirePresent(device: Device): void {
  if (!isPresent(device)) throw deviceGone(device);
}
