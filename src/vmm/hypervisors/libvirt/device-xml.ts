import { Failure } from "../../../common/failure.ts";
import { linkFor } from "../../../devices/links.ts";
import { type BlockDevice, type Device, functionOf } from "../../../model/device.ts";
import type { AttachOptions } from "../../backend.ts";
import { diskLetters, isReadOnly, sectorSizes } from "../../shared/disks.ts";
import { hasHotkey } from "../../shared/input-linux.ts";
import type { UsbPort } from "../../shared/port-choice.ts";
import { childOf, type LiveDomain } from "./domain-xml.ts";

/** libvirt keeps only aliases that start with `ua-`. */
export const ALIAS_PREFIX = "ua-vhp-";

export function aliasOf(device: Device): string {
  return ALIAS_PREFIX + device.id + (device.kind === "block" ? fingerprintOf(device) : "");
}

/** A disk's alias ends with this, by which a saved domain finds the disk after a reboot. */
export function fingerprintOf({ identity, sizeBytes, fsUuid, partitions }: BlockDevice): string {
  const facts = JSON.stringify([identity, sizeBytes, fsUuid, partitions?.map((one) => one.fsUuid)]);
  return `--${process.getBuiltinModule("node:crypto").createHash("sha256").update(facts).digest("hex").slice(0, 12)}`;
}

/** A fingerprint does not count, since it changes when the guest formats the disk. */
export function isAliasOf(alias: string, device: Device): boolean {
  return alias.replace(/--\w+$/, "") === ALIAS_PREFIX + device.id;
}

/** What gives the device to `vm`, in a place that `domain` has free. A USB device without a `port` gets any. */
export function deviceXml(
  device: Device,
  vm: string,
  options: AttachOptions,
  domain: LiveDomain,
  port?: UsbPort,
): string {
  const alias = element("alias", { name: aliasOf(device) });
  switch (device.kind) {
    case "usb": {
      // Plain numbers, since libvirt reads a leading zero as octal.
      const address = element("address", { bus: device.bus, device: device.devnum });
      // A saved domain keeps the numbers, which another device can get. With the ids, libvirt wants both to match.
      // It refuses a vendor id of 0.
      const ids = [
        element("vendor", { id: `0x${device.vendorId}` }),
        element("product", { id: `0x${device.productId}` }),
      ];
      const names = device.vendorId === "0000" ? [address] : [...ids, address];
      // Optional, so that a domain saved with the device can be restored without it.
      const source = { startupPolicy: "optional", guestReset: options.guestReset === false ? "off" : undefined };
      const place = port ? element("address", { type: "usb", bus: port.bus, port: port.name }) : "";
      return element("hostdev", { mode: "subsystem", type: "usb" }, element("source", source, ...names), alias, place);
    }
    case "pci": {
      const [domain, bus, slot, func] = device.address.split(/[:.]/).map((digits) => `0x${digits}`);
      const source = element("source", {}, element("address", { domain, bus, slot, function: func }));
      if (options.sameSlot) {
        throw new Failure(
          "unsupported",
          "libvirt cannot hot-plug functions into one slot; add them to the domain's definition",
        );
      }
      const rom = options.romFile && functionOf(device) === 0 ? element("rom", { file: options.romFile }) : "";
      // Not managed: the daemon swaps the drivers itself, with the card's whole IOMMU group in view.
      return element("hostdev", { mode: "subsystem", type: "pci", managed: "no" }, source, rom, alias);
    }
    case "evdev": {
      if (options.inputLinux) {
        const hotkey = hasHotkey(device) && { grab: "all", repeat: "on", grabToggle: options.inputLinux.grabToggle };
        const source = element("source", { dev: linkFor(device, vm), ...hotkey });
        // Whichever alias a detach names, libvirt removes the first evdev entry with the same address. QEMU never sees
        // the address, so any will do that no other entry has.
        const taken = domain.devices.map((other) => Number(childOf(other, "address")?.attributes.iobase ?? 0));
        const address = element("address", { type: "isa", iobase: `0x${(Math.max(0, ...taken) + 1).toString(16)}` });
        return element("input", { type: "evdev" }, source, alias, address);
      }
      const source = element("source", { evdev: linkFor(device, vm) });
      return element("input", { type: "passthrough", bus: "virtio" }, source, alias);
    }
    case "block": {
      const sizes = sectorSizes(device);
      return element(
        "disk",
        // A snapshot of the domain leaves it out.
        { type: "block", device: "disk", snapshot: "no" },
        // An unplug must give the guest I/O errors, not pause it.
        element("driver", { name: "qemu", type: "raw", cache: "none", error_policy: "report" }),
        element("source", { dev: linkFor(device, vm) }),
        sizes ? element("blockio", sizes) : "",
        element("target", { dev: freeTarget(domain.diskTargets), bus: "virtio" }),
        isReadOnly(device, options) ? element("readonly", {}) : "",
        alias,
      );
    }
  }
}

export function redirdevXml(alias: string, path: string, port: UsbPort): string {
  // With this, a restored or migrated domain starts although the socket is gone.
  const source = element(
    "source",
    { mode: "connect", path },
    element("reconnect", { enabled: "yes", timeout: 86_400 }),
  );
  const place = element("address", { type: "usb", bus: port.bus, port: port.name });
  return element("redirdev", { bus: "usb", type: "unix" }, source, element("alias", { name: alias }), place);
}

function freeTarget(taken: readonly string[]): string {
  for (let index = 0; ; index++) {
    const name = `vd${diskLetters(index)}`;
    if (!taken.includes(name)) return name;
  }
}

function element(name: string, attributes: Record<string, string | number | undefined>, ...children: string[]): string {
  const pairs = Object.entries(attributes).map(([key, value]) =>
    value === undefined ? "" : ` ${key}='${escapeXml(String(value))}'`,
  );
  return `<${name}${pairs.join("")}>${children.join("")}</${name}>`;
}

function escapeXml(text: string): string {
  return text.replace(/[<>&'"\t\n\r]/g, (character) => `&#${character.charCodeAt(0)};`);
}
