// USBGuard's hash, and the other facts that only some selectors need.
import { promises } from "node:fs";
import { dirname } from "node:path";
import { errnoOf, Failure } from "../../common/failure.ts";
import { hex } from "../../common/text.ts";
import { withTimeout } from "../../common/wait.ts";
import { deviceId, withPinnedPath } from "../../linux/sysfs.ts";
import type { UsbDevice, UsbFingerprint } from "../../model/device.ts";

const LINUX_FOUNDATION = 0x1d6b;
const ROOT_HUB_PRODUCTS = [1, 2, 3];
/** Offsets into the device descriptor. */
const VENDOR = 8;
const PRODUCT = 10;
const RELEASE = 12;
/** USBGuard drops these from the end of a string: NUL, backspace, tab, LF and CR. */
const TRIMMED = [0, 8, 9, 10, 13];
const TIMEOUT_MS = 10_000;

/** By sysfs path, for the last device in each port. Reading a hub's strings waits while it is busy with any port. */
const hubHashes = new Map<string, { id: string; hash: string }>();
const fingerprints = new Map<string, { id: string; fingerprint: UsbFingerprint }>();

/** Reads nothing. */
export function knownFingerprint({ id, sysPath }: UsbDevice): UsbFingerprint | undefined {
  const known = fingerprints.get(sysPath);
  return known?.id === id ? known.fingerprint : undefined;
}

/** Asynchronous, because reading a string waits for the device's lock, which a reset holds for seconds. */
export async function withFingerprint(device: UsbDevice): Promise<UsbDevice> {
  const late = (): Error => new Failure("timeout", `the strings of ${device.label} cannot be read`);
  const fingerprint = knownFingerprint(device) ?? (await withTimeout(readFingerprint(device), TIMEOUT_MS, late));
  fingerprints.set(device.sysPath, { id: device.id, fingerprint });
  return { ...device, fingerprint };
}

/** For showing a device, which is still of use without it. */
export function withFingerprintIfReadable(device: UsbDevice): Promise<UsbDevice> {
  return withFingerprint(device).catch(() => device);
}

function readFingerprint(device: UsbDevice): Promise<UsbFingerprint> {
  return withPinnedPath(device, async (sysPath) => {
    // The kernel adds this link a moment after it announces the device.
    await promises.access(`${sysPath}/port`);
    const connectType = String(await readString(`${sysPath}/port/connect_type`));
    return { ...(await identify(sysPath)), parentHash: await hashOfHub(dirname(device.sysPath)), connectType };
  });
}

async function hashOfHub(sysPath: string): Promise<string> {
  const id = deviceId("usb", sysPath);
  const known = hubHashes.get(sysPath);
  const { hash } = known?.id === id ? known : await identify(sysPath);
  hubHashes.set(sysPath, { id, hash });
  return hash;
}

async function identify(sysPath: string): Promise<Pick<UsbFingerprint, "hash" | "name" | "serial">> {
  const { createHash } = await import("node:crypto");
  const descriptors = await promises.readFile(`${sysPath}/descriptors`);
  const name = await readString(`${sysPath}/product`);
  const serial = await readString(`${sysPath}/serial`);
  const [vendor, product] = [descriptors.readUInt16LE(VENDOR), descriptors.readUInt16LE(PRODUCT)];
  // A root hub's release is the kernel's version, and an upgrade must not change the hash.
  if (vendor === LINUX_FOUNDATION && ROOT_HUB_PRODUCTS.includes(product)) descriptors.writeUInt16LE(0, RELEASE);
  const hashed = Buffer.concat([name, Buffer.from(hex(vendor, 4) + hex(product, 4)), serial, descriptors]);
  return { hash: createHash("sha256").update(hashed).digest("base64"), name: String(name), serial: String(serial) };
}

async function readString(path: string): Promise<Buffer> {
  try {
    const bytes = await promises.readFile(path);
    return bytes.subarray(0, bytes.findLastIndex((byte) => !TRIMMED.includes(byte)) + 1);
  } catch (error) {
    if (errnoOf(error) === "ENOENT") return Buffer.alloc(0);
    throw error;
  }
}
