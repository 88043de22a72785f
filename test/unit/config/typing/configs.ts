// Valid configs, made from the schema, so that a new key or selector field takes part by itself.

import {
  COMMON_KEYS,
  CONFIG_SHAPE,
  isRule,
  isSelector,
  isSwitchable,
  isVm,
  type Shape,
} from "../../../../src/config/schema/shape.ts";
import { validateConfig } from "../../../../src/config/schema/validators.generated.js";
import { satisfies } from "../../../../src/policy/selectors/selector.ts";
import { load } from "../support.ts";
import { CIDS, DEVICES } from "./grants.ts";

export interface Random {
  below(limit: number): number;
  pick<T>(choices: readonly T[]): T;
}

const VM_NAMES = ["a", "b"];

/** Keys whose loss would grant more, and the sections that hold them. They are made more often than the rest. */
const RESTRICTING = [
  ...["general", "api", "allowedCids", "token", "permissions", "ownDevicesOnly"],
  ...["usbAuthorization", "deauthorizeUnmatched", "isolatedPciDevices", "readOnly"],
];

const factsOf = (value): unknown[] =>
  value && typeof value === "object"
    ? Object.entries(value).flatMap(([key, inner]) => [...(/^[A-Z_]+$/.test(key) ? [key] : []), ...factsOf(inner)])
    : [value];

const FACTS = [
  ...new Set([...factsOf(DEVICES), true, "03:01:01", "08:*:*", "serial", "/dev/disk/by-id/usb-Stick"]),
].filter((fact) => /^[\w/][\w:./ =*-]*$/.test(String(fact)) && fact !== null);

/** For each selector field, the facts of the test devices that it accepts; of those, the ones that match, if any do. */
async function findFieldValues(): Promise<Map<Shape, unknown[]>> {
  const byField = new Map<string, unknown[]>();
  for (const [list, { items: rule }] of Object.entries(CONFIG_SHAPE.properties ?? {})) {
    if (!isRule(rule)) continue;
    const kind = list.replace("Passthrough", "");
    const devices = DEVICES.filter((device) => device.kind === kind);
    for (const [field, shape] of Object.entries(rule?.properties?.allow?.items?.properties ?? {})) {
      if (COMMON_KEYS.includes(field)) continue;
      const fileWith = (values) => ({
        [list]: values.map((value) => ({ targetVm: "a", allow: [{ [field]: value }] })),
      });
      const valid = FACTS.map((fact) => (shape.items ? [fact] : fact)).filter((value) =>
        validateConfig(fileWith([value])),
      );
      const { entries } = (await load(fileWith(valid))).config.policy[kind];
      const matching = valid.filter((_value, index) =>
        devices.some((device) => entries[index].allow[0].clauses.some((clause) => satisfies(clause, device))),
      );
      if (valid.length === 0) throw new Error(`No test device has a value for the selector field ${field}`);
      byField.set(JSON.stringify(shape), matching.length > 0 ? matching : valid.slice(0, 3));
    }
  }
  const shapes = (shape: Shape): Shape[] => [
    shape,
    ...Object.values((shape.items ?? shape).properties ?? {}).flatMap(shapes),
  ];
  return new Map(shapes(CONFIG_SHAPE).map((shape) => [shape, byField.get(JSON.stringify(shape)) ?? []]));
}

export async function configMaker(): Promise<(random: Random) => object> {
  const fieldValues = await findFieldValues();
  return (random) => {
    const chance = (percent: number): boolean => random.below(100) < percent;
    const some = (most: number, make) => Array.from({ length: 1 + random.below(most) }, make);
    let counter = 0;
    /** The keys whose values must agree with one another. */
    const SPECIAL = {
      vms: (shape) =>
        VM_NAMES.map((name, index) => ({
          name,
          type: "qemu",
          socket: `/run/${name}`,
          ...mapping(shape.items),
          cid: CIDS[index],
        })),
      hostRules: ({ items: { properties } }) =>
        some(3, () => {
          const keys = [random.pick(["allow", "block", "ask"]), ...(chance(40) ? ["except"] : [])];
          return Object.fromEntries(keys.map((key) => [key, value(key, properties[key])]));
        }),
      targetVm: () => random.pick(VM_NAMES),
      allowedCids: () => CIDS.filter(() => chance(50)),
      isolatedPciDevices: () => some(2, () => random.pick(["0000:01:00.0", "0000:00:14.3"])),
      transports: () => ["tcp", "vsock"],
      unixSocketMode: () => "0660",
      matching: () => "strict",
    };

    function value(key: string, shape: Shape): unknown {
      if (SPECIAL[key]) return SPECIAL[key](shape);
      if (shape.items) return some(2, () => value("", shape.items as Shape));
      if (isSelector(shape)) return selector(shape);
      if (shape.properties) return mapping(shape);
      if (shape.enum) return random.pick(shape.enum.filter(Boolean));
      if (shape.type[0] === "boolean") return chance(85);
      return shape.type[0] === "string" ? `text${counter++}` : Math.ceil(shape.minimum ?? 0) + 10 + counter++;
    }

    function selector(shape: Shape): object {
      const properties = shape.properties ?? {};
      const fields = Object.keys(properties).filter((key) => !COMMON_KEYS.includes(key));
      const keys = some(2, () => random.pick(fields)).flatMap((key) => [
        ...(properties[String(key)]?.["x-narrows"]?.slice(0, 1) ?? []),
        key,
      ]);
      const entries = keys.map((key) => [
        key,
        structuredClone(random.pick(fieldValues.get(properties[String(key)] as Shape) ?? [])),
      ]);
      return {
        ...(chance(15) && { description: "A note" }),
        ...Object.fromEntries(entries),
        ...(chance(8) && { disable: true }),
      };
    }

    function mapping(shape: Shape): object {
      const entries = Object.entries(shape.properties ?? {}).flatMap(([key, known]) => {
        if (key === "allowedVms") return [];
        if (key === "targetVm" && shape.properties?.allowedVms && chance(25)) return [["allowedVms", [...VM_NAMES]]];
        if (key === "enable") return isSwitchable(shape) ? [[key, chance(90)]] : [];
        if (key === "disable") return (isRule(shape) || isVm(shape)) && chance(12) ? [[key, true]] : [];
        if (isVm(shape) && ["name", "type", "socket"].includes(key)) return [];
        const needed = ["vms", "targetVm", "allow", "transports"].includes(key);
        const matters = isRule(known.items) || isSelector(known.items) || RESTRICTING.includes(key);
        return needed || chance(matters ? 50 : 6) ? [[key, value(key, known)]] : [];
      });
      return Object.fromEntries(entries);
    }

    return mapping(CONFIG_SHAPE);
  };
}
