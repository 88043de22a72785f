// The one description of the config file. Run-time code takes only types from here.
import type { Static, TProperties, TSchema } from "@sinclair/typebox";
import type { Options } from "ajv";
import { choice, flag, list, pciAddress, SWITCHABLE, seconds, section, text } from "../../model/schema-values.ts";
import { USB_FIELDS } from "../../model/selector-fields.ts";
import { HOST_ACTIONS } from "../../model/verdict.ts";
import { HOST_RULES, RULE_LISTS, selectors } from "./rules.ts";
import { general, vm } from "./settings.ts";

const configFile = section("The configuration of vhotplug.", {
  $schema: text("Where editors find this schema."),
  vms: list("The virtual machines that rules may name.", vm),
  ...RULE_LISTS,
  acpiPassthrough: list(
    "ACPI tables that vmm args gives to QEMU or crosvm.",
    section("A rule.", {
      targetVm: text("The VM that gets the tables."),
      allow: list(
        "The tables.",
        section("A table.", {
          acpiTable: text("The table's file."),
          setUser: text("Make this user the file's owner."),
          setGroup: text("Make this group the file's group."),
        }),
      ),
    }),
  ),
  isolatedPciDevices: list(
    "Addresses of cards that are kept on vfio-pci from the daemon's start, even while their VM is off.",
    pciAddress,
  ),
  usbAuthorization: section(
    "Keeps USB devices from host drivers unless a rule or the user lets them in.",
    {
      enable: flag("Turn USB authorization on.", { default: false }),
      deauthorizeUnmatched: flag(
        "Do not remember the devices that are connected when authorization is turned on; judge them like any other.",
        { default: false },
      ),
      promptTimeout: seconds(
        "Seconds to wait for an answer. The device then stays blocked, and nothing is remembered.",
        { default: 30 },
      ),
      hostAllow: selectors("Selectors for devices that the host may use.", USB_FIELDS),
      hostDeny: selectors("Selectors for devices to block without a prompt. They override hostAllow.", USB_FIELDS),
      hostRules: HOST_RULES,
      unmatched: choice([...HOST_ACTIONS], {
        description:
          "What to do with any other device: ask, block or allow. The user can still answer for such a device.",
        default: "ask",
      }),
      holdWhileLocked: flag("Block new devices while the screen is locked or nobody is logged in.", { default: false }),
      exemptWhileLocked: selectors(
        "Selectors for devices that holdWhileLocked does not block. They still need a rule or an answer.",
        USB_FIELDS,
      ),
    },
    SWITCHABLE,
  ),
  general,
});

/** A file after `normalize`: one spelling for each value, and no nulls or disabled entries. */
export type ConfigFile = Static<typeof configFile>;

function mapValues(properties: TProperties, convert: (schema: TSchema) => object): object {
  return Object.fromEntries(Object.entries(properties).map(([key, value]) => [key, convert(value)]));
}

/** The validator sees normalized values; an editor sees them as they are typed. */
export function forEditors(schema: TSchema): object {
  const { type, properties, items, pattern: _normalizedShape, ...rest } = schema;
  const form: string | undefined = schema["x-form"];
  const alsoTyped = form && !properties ? [type === "string" ? "number" : "string"] : [];
  return {
    ...rest,
    type: [type, ...alsoTyped, "null"],
    ...(schema.enum && { enum: [...schema.enum, null] }),
    ...(items && { items: forEditors(items) }),
    ...(properties && { properties: mapValues(properties, forEditors) }),
    ...(form === "selector" && { additionalProperties: false, patternProperties: { "^x-": {} } }),
  };
}

export const published: Record<string, object> = {
  config: { $schema: "http://json-schema.org/draft-07/schema#", title: "vhotplug", ...forEditors(configFile) },
};

/** The keywords that validate nothing. */
const ANNOTATION = /^(?:description|default|examples|x-.*)$/;

/** Gives each distinct mapping a function of its own. One function for all takes megabytes to compile. */
export function forValidator(root: TSchema): object {
  const shapes: string[] = [];
  const refer = ({ properties, items, ...keywords }: TSchema): object => {
    const rest = Object.fromEntries(Object.entries(keywords).filter(([keyword]) => !ANNOTATION.test(keyword)));
    if (!properties) return { ...rest, ...(items && { items: refer(items) }) };
    const shape = JSON.stringify({ ...rest, properties: mapValues(properties, refer) });
    if (!shapes.includes(shape)) shapes.push(shape);
    return { $ref: `#/definitions/${shapes.indexOf(shape)}` };
  };
  return { ...refer(root), definitions: { ...shapes.map((shape) => JSON.parse(shape)) } };
}

export const validators: Record<string, object> = { validateConfig: forValidator(configFile) };

export const ajvOptions: Options = {
  messages: false,
  inlineRefs: false,
};
