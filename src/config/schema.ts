// The one description of the config file. Run-time code takes only types from here.
import { type Static, type TObject, type TProperties, type TSchema, Type } from "@sinclair/typebox";
import type { Options } from "ajv";
import { USB_CLASSES } from "../policy/usb-classes.ts";
import { DEFAULT_RUNTIME_DIR } from "./defaults.ts";

// `x-form` says how a value may be written (see spelling.ts and normalize.ts), and `x-expected` words the error.
const text = (description: string, more = {}) => Type.String({ description, ...more });
const flag = (description: string, more = {}) => Type.Boolean({ description, ...more });
const integer = (description: string, minimum: number, maximum: number, more = {}) =>
  Type.Integer({ description, minimum, maximum, ...more });
const seconds = (description: string, more = {}) =>
  Type.Number({ description, minimum: 0.001, maximum: 86400, ...more });
const port = (description: string, fallback: number) => integer(description, 0, 65535, { default: fallback });
const list = <T extends TSchema>(description: string, items: T, more = {}) =>
  Type.Array(items, { description, ...more });
const choice = <const T extends string>(values: T[], more = {}) =>
  Type.Unsafe<T>({ type: "string", enum: values, ...more });
const pattern = (subject: string) =>
  text(`${subject}: a Python regular expression that ignores case and is anchored at the start.`);
const shaped = (description: string, form: string, shape: string, expected: string) =>
  text(description, { "x-form": form, pattern: shape, "x-expected": expected });
const id = (description: string) => shaped(description, "id", "^[0-9a-f]{4}$", 'up to four hex digits, such as "046d"');
const code = (description: string) => integer(description, 0, 255, { "x-form": "code" });
const usbClass = (description: string) =>
  integer(description, 0, 255, {
    "x-form": "usb-class",
    "x-expected": 'a number from 0 to 255, or a name such as "hid" or "mass-storage"',
    examples: Object.keys(USB_CLASSES),
  });
const pciAddress = shaped(
  "A PCI address, as `lspci -D` prints it.",
  "address",
  "^[0-9a-f]{4,8}:[0-9a-f]{2}:[01][0-9a-f]\\.[0-7]$",
  'a PCI address, such as "0000:00:14.3"',
);
const vsockCid = (description: string) => integer(description, 1, 2 ** 32 - 2);
const permissions = (description: string) =>
  list(description, choice(["list", "listen", "control", "status", "answer", "admin"]));

const COMMON = {
  description: text("A note for people. Messages quote a rule's."),
  enable: flag("False switches this off."),
  disable: flag("True switches this off."),
};

function section<T extends TProperties>(description: string, properties: T, more = {}) {
  return Type.Partial(Type.Object({ ...COMMON, ...properties }), { description, ...more });
}

const selectors = <T extends TProperties>(description: string, fields: T) =>
  list(description, section("Every field must match.", fields, { "x-form": "selector" }));

function rules<F extends TProperties, O extends TProperties>(description: string, fields: F, options: O) {
  return list(
    `${description} The first rule whose allow matches and whose deny does not wins.`,
    section("A rule.", {
      targetVm: text("The VM that gets the device."),
      allow: selectors("The devices that this rule takes: any one selector will do.", fields),
      deny: selectors("Exceptions to allow. They cancel only this rule.", fields),
      tag: text("A name by which clients list, attach and detach this rule's devices."),
      skipOnSuspend: flag("Leave the device attached on a suspend request."),
      hook: text("A program that is run with prepare, add, remove or unprepare as the device moves."),
      ...options,
    }),
  );
}

const USB_FIELDS = {
  vendorId: id("The vendor id, in hex."),
  productId: id("The product id, in hex."),
  vendorName: pattern("The vendor's name in udev's database, or the device's own"),
  productName: pattern("The product's name in udev's database, or the device's own"),
  serial: text("The serial number, exactly."),
  bus: integer("The bus number. It may change between boots; socket does not.", 0, 999),
  port: integer("The root port: 1 for 3-1.4.", 0, 255),
  path: shaped(
    "A sysfs name such as 1-2.4, or all behind one, such as 1-2.*.",
    "trimmed",
    "^\\d+-(\\d+\\.)*(\\d+|\\*)$",
    'a sysfs name such as "1-2.4" or "1-2.*"',
  ),
  socket: shaped(
    "Controller and port chain, as `vhotplug explain` prints them. A last * takes all behind it.",
    "trimmed",
    "^.+/(\\d+\\.)*(\\d+|\\*)$",
    'a controller and port chain, such as "pci-0000:00:14.0/2.3"',
  ),
  deviceClass: usbClass("The class of the whole device."),
  deviceSubclass: code("The subclass of the whole device."),
  deviceProtocol: code("The protocol of the whole device."),
  interfaceClass: usbClass("The class of some interface."),
  interfaceSubclass: code("The subclass of that same interface."),
  interfaceProtocol: code("The protocol of that same interface."),
  onlyInterfaces: list("Classes that every interface must be among.", usbClass("A class.")),
  removable: list("What the firmware says of the port.", choice(["fixed", "removable", "unknown"])),
  driverPath: pattern("The file of a module that would drive it, tried only if all interfaces have class 0 or 255"),
};

const PCI_FIELDS = {
  address: pciAddress,
  vendorId: id("The vendor id, in hex."),
  deviceId: id("The device id, in hex."),
  deviceClass: code("The base class: 2 for network, 3 for display."),
  deviceSubclass: code("The subclass."),
  deviceProgIf: code("The programming interface."),
};

const EVDEV_FIELDS = {
  name: pattern("The input device's name"),
  pathTag: pattern("udev's ID_PATH_TAG"),
  property: text("A udev property, such as ID_INPUT_TOUCHPAD."),
  value: text("That property's value, ignoring case. Without it, any value will do."),
};

const BLOCK_FIELDS = {
  ...USB_FIELDS,
  partition: integer("The partition number, or 0 for the whole disk.", 0, 65535),
  label: text("The filesystem's label, exactly."),
  uuid: text("The filesystem's UUID.", { "x-form": "lower-case" }),
};

const USER_CHOICE = {
  allowedVms: list("In place of targetVm: the VMs among which the user chooses.", Type.String()),
  rememberChoice: flag("With allowedVms: on a plug, use the VM chosen last time instead of asking."),
};

const vm = section(
  "A virtual machine.",
  {
    name: text("What rules and clients call it."),
    type: choice(["qemu", "crosvm", "cloud-hypervisor", "libvirt", "xen"], { description: "What runs it." }),
    socket: text("qemu, crosvm, cloud-hypervisor: its control socket."),
    domain: text("libvirt, xen: the domain's name."),
    uri: text("libvirt: the connection URI."),
    cid: vsockCid("The guest's vsock address."),
    usbip: flag("Send USB devices by USB/IP over vsock. Needs cid or vsockSocket."),
    vsockSocket: text("The hypervisor's Unix socket that stands in for AF_VSOCK."),
    permissions: permissions("What this guest may do on the API, in place of the default for guests. Needs cid."),
    ownDevicesOnly: flag("On the API, this guest sees and moves only devices that a rule allows for it. Needs cid."),
  },
  { required: ["name", "type"] },
);

const api = section("The API for vhotplugcli and other clients.", {
  enable: flag("Serve the API.", { default: true }),
  transports: list("Where to listen.", choice(["unix", "tcp", "vsock"]), { default: [] }),
  host: text("The TCP address.", { default: "127.0.0.1" }),
  port: integer("The TCP and vsock port. TCP ports end at 65535.", 0, 2 ** 32 - 2, { default: 2000 }),
  allowedCids: list(
    "The guests that may connect over vsock. Absent admits all, empty none.",
    vsockCid("A guest's CID."),
  ),
  unixSocket: text("The Unix socket's path.", { default: "/var/lib/vhotplug/vhotplug.sock" }),
  unixSocketUser: text("The Unix socket's owner."),
  unixSocketGroup: text("The Unix socket's group."),
  unixSocketMode: shaped(
    "The Unix socket's mode, in octal.",
    "mode",
    "^0?[0-7]?[0-7]{3}$",
    'an octal mode, such as "0660"',
  ),
  token: text("A secret by which clients prove themselves."),
  tokenFile: text("A file that holds the token."),
  grants: section("Permissions, beyond the default ones, for clients that prove nothing about themselves.", {
    unix: { ...permissions("On the Unix socket."), default: [] },
    tcp: { ...permissions("Over TCP."), default: [] },
    vsock: { ...permissions("Over vsock."), default: [] },
  }),
});

const general = section("Settings of the daemon.", {
  matching: choice(["strict", "legacy"], {
    description:
      "strict: every field of a selector must match. legacy: any one group of fields, as in the Python tool.",
    default: "strict",
  }),
  persistency: flag("Keep the user's choices across restarts.", { default: true }),
  statePath: text("Where those choices are kept.", { default: "/var/lib/vhotplug/vhotplug.state" }),
  runtimeDir: text("Where changes to the host are recorded, so that they can be undone.", {
    default: DEFAULT_RUNTIME_DIR,
  }),
  crosvm: text("The crosvm program.", { default: "crosvm" }),
  modprobe: text("The modprobe program.", { default: "modprobe" }),
  modinfo: text("The modinfo program.", { default: "modinfo" }),
  ovmfCode: text("The firmware image for autoOvmf."),
  ovmfVars: text("The variable store for autoOvmf."),
  usbipPort: integer("The vsock port for USB/IP.", 1, 2 ** 32 - 2, { default: 3240 }),
  hookTimeout: seconds("Seconds after which a hook is killed.", { default: 30 }),
  detachOnSleep: flag("Detach before the host sleeps and attach after it wakes.", { default: false }),
  api,
  console: section("The web console.", {
    enable: flag("Serve the console.", { default: false }),
    host: text("The address to listen on.", { default: "127.0.0.1" }),
    port: port("The port to listen on.", 2001),
    allowedHosts: list("Further names by which browsers may reach it.", Type.String(), { default: [] }),
  }),
  metrics: section("Prometheus metrics.", {
    enable: flag("Serve metrics.", { default: false }),
    host: text("The address to listen on.", { default: "127.0.0.1" }),
    port: port("The port to listen on.", 9775),
  }),
});

const configFile = section("The configuration of vhotplug.", {
  $schema: text("Where editors find this schema."),
  vms: list("The virtual machines that rules may name.", vm),
  usbPassthrough: rules("USB devices for VMs.", USB_FIELDS, {
    ...USER_CHOICE,
    follow: Type.Number({
      description: "Seconds for which whatever re-enumerates in the same socket goes to the same VM.",
      minimum: 0,
      maximum: 86400,
    }),
    guestReset: flag("qemu, libvirt: whether the guest may reset the device."),
  }),
  pciPassthrough: rules("PCI devices for VMs.", PCI_FIELDS, {
    pciIommuAddAll: flag("Attach the rest of the device's IOMMU group too."),
    pciIommuSkipIfShared: flag("Leave the device with the host if its IOMMU group has other members."),
    autoOvmf: flag("qemu: vmm args adds the OVMF firmware for an NVIDIA display device."),
    qemuUseRootBus: flag("qemu: put the device on the root bus instead of a root port."),
    crosvmUseRootBus: flag("Accepted, and has no effect."),
  }),
  evdevPassthrough: rules("Input devices that are not on USB, for VMs.", EVDEV_FIELDS, {}),
  blockPassthrough: rules("Disks and partitions for VMs.", BLOCK_FIELDS, {
    ...USER_CHOICE,
    readOnly: flag("The guest cannot write to it."),
  }),
  acpiPassthrough: list(
    "ACPI tables that vmm args gives to QEMU.",
    section("A rule.", {
      targetVm: text("The VM that gets the tables."),
      allow: list(
        "The tables.",
        section("A table.", {
          acpiTable: text("The table's file."),
          setUser: text("Make this user its owner."),
          setGroup: text("Make this its group."),
        }),
      ),
    }),
  ),
  isolatedPciDevices: list(
    "Cards that are kept on vfio-pci from start-up on, whether or not their VM runs.",
    pciAddress,
  ),
  usbAuthorization: section("Keeps USB devices from host drivers unless a rule or the user lets them in.", {
    enable: flag("Guard the host.", { default: false }),
    deauthorizeUnmatched: flag("Also block devices that were in use before the daemon started.", { default: false }),
    promptTimeout: seconds("Seconds after which an unanswered prompt blocks the device.", { default: 30 }),
    hostAllow: selectors("Devices that the host may use.", USB_FIELDS),
    hostDeny: selectors("Devices that are blocked without a prompt. It beats hostAllow.", USB_FIELDS),
  }),
  general,
});

type FieldsOf<T extends TProperties> = Partial<Static<TObject<T>>>;

export type UsbFields = FieldsOf<typeof USB_FIELDS>;
export type PciFields = FieldsOf<typeof PCI_FIELDS>;
export type EvdevFields = FieldsOf<typeof EVDEV_FIELDS>;
export type BlockFields = FieldsOf<typeof BLOCK_FIELDS>;

/** A file after `normalize`: one spelling for each value, and no nulls or disabled entries. */
export type ConfigFile = Static<typeof configFile>;

function mapValues(properties: TProperties, convert: (schema: TSchema) => object): object {
  return Object.fromEntries(Object.entries(properties).map(([key, value]) => [key, convert(value)]));
}

/** The validator sees normalized values; an editor sees them as they are typed. */
function forEditors(schema: TSchema): object {
  const { type, properties, items, pattern: _normalizedShape, ...rest } = schema;
  const form: string | undefined = schema["x-form"];
  const alsoTyped = form && !properties ? [type === "string" ? "number" : "string"] : [];
  return {
    ...rest,
    type: [type, ...alsoTyped, "null"],
    ...(schema.enum && { enum: [...schema.enum, null] }),
    ...(items && { items: forEditors(items) }),
    ...(properties && { properties: mapValues(properties, forEditors) }),
    ...(form === "selector" && { additionalProperties: false }),
  };
}

export const published: Record<string, object> = {
  config: { $schema: "http://json-schema.org/draft-07/schema#", title: "vhotplug", ...forEditors(configFile) },
};

/** Gives each distinct mapping a function of its own. One function for all takes megabytes to compile. */
function forValidator(root: TSchema): object {
  const shapes: string[] = [];
  const refer = ({ description: _description, properties, items, ...rest }: TSchema): object => {
    if (!properties) return { ...rest, ...(items && { items: refer(items) }) };
    const shape = JSON.stringify({ ...rest, properties: mapValues(properties, refer) });
    if (!shapes.includes(shape)) shapes.push(shape);
    return { $ref: `#/definitions/${shapes.indexOf(shape)}` };
  };
  return { ...refer(root), definitions: { ...shapes.map((shape) => JSON.parse(shape)) } };
}

export const validators: Record<string, object> = { validateConfig: forValidator(configFile) };

export const ajvOptions: Options = { keywords: ["x-form", "x-expected"], messages: false, inlineRefs: false };
