// Runs at build time only. Each description completes "FIELD must be ...", as error replies quote it.
import {
  type Static,
  type TObject,
  type TOptional,
  type TProperties,
  type TSchema,
  type TUnsafe,
  Type,
} from "@sinclair/typebox";
import type { Options } from "ajv";
import { ANSWER_SCOPES, type AnswerScope, LOAN_SCOPES, type LoanScope } from "../../policy/answers.ts";

type Field<T> = TOptional<TUnsafe<T | null>>;

/** Clients of the Python tool send null for what they leave out. */
function optional<T>(types: string[], description: string, rest: object = {}): Field<T> {
  return Type.Optional(Type.Unsafe<T | null>({ type: [...types, "null"], description, ...rest }));
}

const text = (description: string): Field<string> => optional(["string"], description, { maxLength: 256 });
const flag = (meaning: string): Field<boolean> => optional(["boolean"], `true or false: ${meaning}`);
const count = (description: string): Field<number | string> =>
  optional(["integer", "string"], description, { minimum: 0, maximum: 999_999, pattern: "^[0-9]{0,6}$" });
const hexId = (what: string): Field<string> =>
  optional(["string"], `a ${what} id in hex, such as "046d"`, { pattern: "^((0[xX])?[0-9a-fA-F]{1,4})?$" });
const required = (description: string): TUnsafe<string> =>
  Type.Unsafe<string>({ type: "string", minLength: 1, maxLength: 256, description });

export const ENVELOPE = Type.Object({
  id: optional<string | number>(["string", "number"], "a number or short string, which the reply repeats", {
    maxLength: 256,
  }),
  token: optional<string>(["string"], "the API token"),
});

const vm = text("the name of a VM");
const tag = text("the tag of a rule");
const device = text("a device's id, sysfs name, node, serial number, socket or VID:PID");
const filter = { disconnected: flag("whether the user detached the device"), tag };
const byNode = { device, device_node: text("the path of a device node") };
const oneUsb = {
  ...byNode,
  bus: count("a USB bus number"),
  port: count("a root port number"),
  vid: hexId("vendor"),
  pid: hexId("product"),
};
const reserved = {
  reservation: text("the key of the device's reservation"),
  force: flag("whether to end somebody else's reservation"),
};
const reservation = required("the key of a reservation");
const pci = { device, address: text("a PCI address"), tag, vid: hexId("vendor"), did: hexId("device") };
const reach = {
  scope: optional<AnswerScope>(["string"], '"device", "model" or "vendor"', { enum: [...ANSWER_SCOPES, null] }),
  permanent: flag("whether to remember the answer"),
};
const loan = {
  permanent: flag("whether to remember a loan"),
  scope: optional<LoanScope>(["string"], '"device", "model" or "socket"', { enum: [...LOAN_SCOPES, null] }),
};

const peer = required("the name of another machine");
const vmList = { description: "a list of names of VMs", items: required("the name of a VM"), maxItems: 256 };
const storage = flag("whether storage may go to the other machine");

const LIST = "Lists the devices that a rule or an answer gives to a VM";
const ATTACH = "Gives a device to a VM";
const DETACH = "Keeps a device out of every VM until an attach";
const RELEASE = "Gives a device back to its host driver";
const SUSPEND = "Takes devices out before the host sleeps";
const RESUME = "Brings back all that the user has not detached";
const START_HOOK = "Moves a domain's cards, for libvirt's hook";

/** The title is for the published schema and the manual's table, where actions with the same one share a row. */
const request = <T extends TProperties>(title: string, fields: T): TObject<T> => Type.Object(fields, { title });

export const REQUESTS = {
  enable_notifications: request("Subscribes to events", {
    all: flag("whether to get the events that the Python tool lacks"),
    history: flag("whether to get each new entry of the history"),
  }),
  usb_list: request(LIST, filter),
  usb_attach: request(ATTACH, { ...oneUsb, ...reserved, tag, vm, ...loan }),
  usb_detach: request(DETACH, { ...oneUsb, ...reserved, tag }),
  usb_release: request(RELEASE, { ...oneUsb, ...reserved, tag }),
  usb_suspend: request(SUSPEND, { vm }),
  usb_resume: request(RESUME, { vm }),
  usb_reset: request("Resets a device, unless the host uses a disk on it", { ...oneUsb, ...reserved }),
  usb_reserve: request("Reserves a device until the connection ends", {
    device,
    tag,
    vm: required("the name of a VM"),
    job: text("what others are told that the device is for"),
  }),
  reservation_keep: request("Takes a reservation up again after the daemon's restart", { reservation }),
  reservation_end: request("Gives a reserved device back", { reservation }),
  usb_inspect: request("Describes a device and its risk", oneUsb),
  usb_allow: request("Lets in a device that no rule covers", { ...oneUsb, ...reach, vm }),
  usb_block: request("Blocks a device that no rule covers", { ...oneUsb, ...reach }),
  prompts_list: request("Lists the prompts that wait for an answer", {}),
  usb_response: request("Answers a prompt", {
    nonce: required("the nonce of a usb_request"),
    verdict: Type.Unsafe<"allow" | "block">({ enum: ["allow", "block"], description: '"allow" or "block"' }),
    ...reach,
    vm,
  }),
  pci_list: request(LIST, filter),
  pci_attach: request(ATTACH, { ...pci, vm }),
  pci_detach: request(DETACH, pci),
  pci_release: request(RELEASE, pci),
  pci_suspend: request(SUSPEND, { vm }),
  pci_resume: request(RESUME, { vm }),
  evdev_list: request(LIST, filter),
  evdev_attach: request(ATTACH, { ...byNode, tag, vm, ...loan }),
  evdev_detach: request(DETACH, { ...byNode, tag }),
  evdev_release: request(RELEASE, { ...byNode, tag }),
  block_list: request(LIST, filter),
  block_attach: request(ATTACH, { ...byNode, tag, vm, ...loan }),
  block_detach: request(DETACH, { ...byNode, tag }),
  block_release: request(RELEASE, { ...byNode, tag }),
  switch: request("Moves every device of a tag", {
    tag: required("the tag of a rule"),
    vm,
    host: flag("whether the devices go to the host"),
    next: flag("whether the devices go to the next in turn"),
  }),
  vmm_args: request("Returns the arguments for a VM's start", {
    vm: required("the name of a VM"),
    qemu_bus_prefix: text("the start of the ids of QEMU's root ports"),
    qemu_bus_start_index: count("the number of the first root port"),
    require_pci: flag("whether to fail when no PCI device matches"),
  }),
  vm_slots: request("Sets how many USB slots a Proxmox VM reserves", {
    vm: required("the name of a VM"),
    count: Type.Integer({ minimum: 0, maximum: 14, description: "a whole number from 0 to 14" }),
  }),
  vm_starting: request(START_HOOK, {
    domain: required("the name of a libvirt domain"),
    uuid: text("its UUID"),
    cards: optional<string[]>(["array"], "the addresses of the PCI cards that it lists", { items: { type: "string" } }),
  }),
  vm_restoring: request("Says what an entry of a saved domain may open, for libvirt's hook", {
    domain: required("the name of a libvirt domain"),
    uuid: text("its UUID"),
    alias: required("the entry's alias"),
    source: required("the entry's path, or BUS:DEVICE"),
    writable: flag("whether the guest can write to it"),
  }),
  vm_stopped: request(START_HOOK, { domain: required("the name of a libvirt domain") }),
  status: request("Returns all devices or those of one name, and the loans, VMs and prompts", { device }),
  offers: request("Lists the moves of a device by its id, or else the switches, with their refusals", {
    device,
    ...loan,
    refresh: flag("whether to ask the VMs that refuse again, for the next reply"),
  }),
  history: request("Returns what happened lately", {
    device,
    limit: optional<number>(["integer"], "a whole number from 1 to 1000", { minimum: 1, maximum: 1000 }),
  }),
  reload: request("Reads the config again", {}),
  answers_list: request("Lists remembered answers and loans", {}),
  answers_delete: request("Forgets a remembered answer", { answer: required("the id of a remembered answer") }),
  pause_protection: request("Lets in the USB devices that no rule or answer names", {
    seconds: Type.Integer({ minimum: 0, maximum: 86_400, description: "a whole number from 0 to 86400" }),
  }),
  peer_invite: request("Returns a secret with which a machine can pair", {
    peer,
    vms: Type.Unsafe<string[]>({ type: "array", ...vmList }),
    seconds: optional<number>(["integer"], "a whole number from 1 to 86400", { minimum: 1, maximum: 86_400 }),
  }),
  peer_join: request("Pairs with a machine that has VMs", {
    peer: required("the address of the other machine"),
    secret: required("the secret from peer_invite"),
    storage,
  }),
  peer_set: request("Changes a pair", {
    peer,
    vms: optional<string[]>(["array"], vmList.description, vmList),
    storage,
  }),
  peer_remove: request("Removes a pair", { peer }),
  peer_list: request("Lists the pairs", {}),
  console_link: request("Starts the console if need be, and returns its link", {}),
  console_revoke: request("Ends every link to the console, and every open page", {}),
};

export type ActionName = keyof typeof REQUESTS;

/** The fields of one action. */
export type Fields<A extends ActionName> = Static<(typeof REQUESTS)[A]>;

/** What any request may have besides them. */
export type Envelope = Static<typeof ENVELOPE>;

export type Request = { [A in ActionName]: { action: A } & Fields<A> }[ActionName] & Envelope;

function anyAction(optionsOf?: (action: ActionName) => object): object {
  const oneOf = Object.entries(REQUESTS).map(([action, schema]) => ({
    ...schema,
    properties: { action: { const: action }, ...schema.properties },
    ...optionsOf?.(action as ActionName),
  }));
  return { type: "object", required: ["action"], oneOf };
}

export const published: Record<string, object> = {
  api: {
    $schema: "http://json-schema.org/draft-07/schema#",
    title: "A request to vhotplug",
    ...ENVELOPE,
    ...anyAction(),
  },
};

/** Gives each distinct field one function for all actions, which halves the validator. */
function forValidator(): object {
  const fields = [...new Set(Object.values(REQUESTS).flatMap(({ properties }) => Object.values<TSchema>(properties)))];
  const refer = ([name, field]: [string, TSchema]): [string, object] => [
    name,
    { description: field.description, $ref: `#/definitions/${fields.indexOf(field)}` },
  ];
  const requests = anyAction((action) => ({
    title: undefined,
    // Fields that an action does not have are removed, so that no handler can read an unchecked one.
    additionalProperties: false,
    properties: {
      action: { const: action },
      ...Object.fromEntries(Object.entries(REQUESTS[action].properties).map(refer)),
    },
  }));
  return { ...requests, discriminator: { propertyName: "action" }, definitions: { ...fields } };
}

export const validators: Record<string, object> = { validateEnvelope: ENVELOPE, validateFields: forValidator() };

export const ajvOptions: Options = {
  discriminator: true,
  removeAdditional: true,
  allowUnionTypes: true,
  allErrors: false,
  verbose: true,
  messages: false,
  inlineRefs: false,
};
