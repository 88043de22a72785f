// The one description of the config file. Run-time code takes only types from here.
import type { Static, TProperties, TSchema } from "@sinclair/typebox";
import type { Options } from "ajv";
import { choice, flag, guard, list, pciAddress, seconds, section, text } from "../model/schema-values.ts";
import { USB_FIELDS } from "../model/selector-fields.ts";
import { HOST_ACTIONS } from "../model/verdict.ts";
import { HOST_RULES, RULE_LISTS, selectors } from "./schema-rules.ts";
import { general, vm } from "./schema-settings.ts";

const configFile = section("The configuration of vhotplug.", {
  $schema: text("Where editors find this schema."),
  vms: list("The virtual machines that rules may name.", vm),
  ...RULE_LISTS,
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
  isolatedPciDevices: guard(
    list("Cards that are kept on vfio-pci from start-up on, whether or not their VM runs.", pciAddress),
  ),
  usbAuthorization: guard(
    section("Keeps USB devices from host drivers unless a rule or the user lets them in.", {
      enable: guard(flag("Guard the host.", { default: false }), true),
      deauthorizeUnmatched: guard(
        flag("Also block devices that were in use before the daemon started.", { default: false }),
        true,
      ),
      promptTimeout: seconds("Seconds after which an unanswered prompt blocks the device.", { default: 30 }),
      hostAllow: selectors("Devices that the host may use.", USB_FIELDS),
      hostDeny: guard(selectors("Devices that are blocked without a prompt. It beats hostAllow.", USB_FIELDS)),
      hostRules: guard(HOST_RULES),
      unmatched: guard(
        choice([...HOST_ACTIONS], { description: "For a device that no rule or answer covers.", default: "ask" }),
        "block",
      ),
      holdWhileLocked: guard(
        flag("Hold back new devices while the screen is locked or nobody is logged in.", { default: false }),
        true,
      ),
      exemptWhileLocked: selectors(
        "Devices that are decided as usual even then, such as a spare keyboard.",
        USB_FIELDS,
      ),
    }),
    { enable: true },
  ),
  general,
});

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

export const ajvOptions: Options = {
  keywords: ["x-form", "x-expected", "x-guards", "x-safest", "x-narrows"],
  messages: false,
  inlineRefs: false,
};
