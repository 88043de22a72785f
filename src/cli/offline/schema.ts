// The devices in a list for `--devices`, in the API's terms. Run-time code takes only types from here.
import { type Static, type TProperties, Type } from "@sinclair/typebox";
import type { Options } from "ajv";
import { forEditors, forValidator } from "../../config/schema/schema.ts";
import { DEVICE_KINDS } from "../../model/kinds.ts";
import { choice, code, exactText, flag, id, integer, list, shaped, text } from "../../model/schema-values.ts";

const count = (description: string) => integer(description, 0, Number.MAX_SAFE_INTEGER);
const mapping = <T extends TProperties>(keys: T) => Type.Partial(Type.Object(keys), { additionalProperties: true });

const USB = {
  device_node: text("Its node in /dev."),
  vid: id("The vendor id."),
  pid: id("The product id."),
  vendor_name: exactText("udev's name of the vendor."),
  product_name: exactText("udev's name of the product."),
  manufacturer: exactText("The device's own name of its vendor."),
  product: exactText("The device's own name."),
  serial: text("The serial number, as udev has it."),
  interfaces: shaped("Its distinct interfaces.", "lower-case", "^:*([0-9a-f]{6}(:+|$))*$", 'like ":030101:080650:"'),
  all_interfaces: list(
    "All in order.",
    shaped("An interface.", "lower-case", "^([0-9a-f]{2}:?){3}$", 'like "03:01:01"'),
  ),
  device_class: code("The class."),
  device_subclass: code("The subclass."),
  device_protocol: code("The protocol."),
  sys_name: shaped("Its name in sysfs.", "trimmed", "^(\\d+-\\d+(\\.\\d+)*|[a-z].*)$", 'a sysfs name such as "1-2.4"'),
  busnum: count("The bus."),
  devnum: count("Its number on the bus."),
  portnum: count("The root port."),
  socket: text("The controller and ports."),
  removable: choice(["fixed", "removable", "unknown"]),
  malformed: flag("Its descriptors are malformed."),
  driver_paths: list("The modules that would drive it.", Type.String()),
  hash: text("USBGuard's hash."),
  parent_hash: text("The hash of its hub."),
  connect_type: text("How its port is wired."),
  exact_name: exactText("The product string, letter for letter."),
  exact_serial: exactText("The serial number, letter for letter."),
};

const device = mapping({
  kind: choice([...DEVICE_KINDS]),
  protected: text("Why the host must keep it."),
  ...USB,
  address: shaped("A card's address.", "address", "^[0-9a-f]+:[0-9a-f]{2}:[0-9a-f]{2}\\.[0-7]$", 'like "0000:00:14.3"'),
  did: id("A card's device id."),
  device_name: text("A card's name."),
  driver: text("A card's driver."),
  pci_class: code("A card's class."),
  pci_subclass: code("A card's subclass."),
  pci_prog_if: code("A card's programming interface."),
  pci_subsystem_vendor_id: text("A card's subsystem vendor."),
  pci_subsystem_id: text("A card's subsystem id."),
  iommu_group: count("A card's IOMMU group."),
  bridge: flag("The card is a bridge."),
  name: exactText("The name of an input device or a disk."),
  path_tag: text("udev's ID_PATH_TAG."),
  properties: Type.Unsafe<Record<string, string>>({ type: "object", description: "udev's properties." }),
  partition: count("The partition number."),
  label: exactText("The filesystem's label."),
  uuid: text("The filesystem's UUID."),
  links: list("A disk's links in /dev/disk.", Type.String()),
  size_bytes: count("A disk's size."),
  usb_parent: mapping(USB),
});

export type ListedDevice = Static<typeof device>;

const devices = list("Devices for vhotplug explain and init.", device);

export const published: Record<string, object> = { devices: forEditors(devices) };

export const validators: Record<string, object> = { validateDevices: forValidator(devices) };

export const ajvOptions: Options = { messages: false };
