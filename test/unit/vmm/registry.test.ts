import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { handoverOf, VM_TYPES } from "../../../src/vmm/registry.ts";

const src = fileURLToPath(new URL("../../../src", import.meta.url));

test.each([
  [{ type: "qemu" }, ["usbfs", "vfio", "descriptor"]],
  [{ type: "libvirt", usbip: true }, ["usbip", "vfio", "plain"]],
  [{ type: "xen" }, ["usbfs", "pciback", "plain"]],
])("%j has a USB device, a card and a disk prepared by %j", (vm, handovers) => {
  expect(["usb", "pci", "block"].map((kind) => handoverOf(vm, kind))).toEqual(handovers);
});

test("no code outside a hypervisor's folder compares a VM's type with its name", () => {
  const name = `"(${VM_TYPES.join("|")})"`;
  const comparison = new RegExp(`([!=]== |case )${name}|${name}\\]\\.includes`);
  const isOutside = (file) =>
    /\.tsx?$/.test(file) && !VM_TYPES.some((type) => file.startsWith(`vmm/hypervisors/${type}/`));
  const files = readdirSync(src, { recursive: true }).filter(isOutside);
  expect(files.filter((file) => comparison.test(readFileSync(join(src, file), "utf8")))).toEqual([]);
});
