// One slip in a valid config never grants more. VHOTPLUG_SLIPS=10000 runs that many cases.
import fc from "fast-check";
import { expect, test } from "vitest";
import { parse, stringify } from "yaml";
import {
  COMMON_KEYS,
  CONFIG_SHAPE,
  isGuard,
  isRule,
  isSelector,
  isVm,
  keysOf,
  type Shape,
} from "../../../../src/config/shape.ts";
import { HOST_ACTIONS } from "../../../../src/model/verdict.ts";
import { load } from "../support.ts";
import { configMaker, type Random } from "./configs.ts";
import { grantsBeyond } from "./grants.ts";
import { type Line, parseLine, SLIPS } from "./typist.ts";

const CASES = Number(process.env.VHOTPLUG_SLIPS ?? 250);
const SLIPS_PER_CONFIG = 10;
const SELECTOR_FIELDS = Object.values(CONFIG_SHAPE.properties ?? {}).flatMap(({ items }) =>
  isRule(items) ? keysOf(items?.properties?.allow?.items) : [],
);

/**
 * The slips that are left out: those after which the file is another config that a person could have meant.
 * All its keys are in their places and have values, each rule and VM is whole, and no field is parted from the one
 * that it narrows. Examples are a whole line or list item commented out, two selectors joined by a dropped dash,
 * a dash between fields that each make sense alone, a key moved to another mapping that takes it too, and a `name`
 * moved to a section, where it reads as a label.
 */
function couldBeMeant(value, shape: Shape, guards = false): boolean {
  if (value === "" || value === null) return !guards && (shape.items ?? shape).properties !== undefined;
  const { items, properties } = shape;
  if (items) {
    const list = [value].flat();
    const isSplit = (own, other): boolean =>
      Object.keys(own).every((key) => COMMON_KEYS.includes(key) || !(key in other)) &&
      Object.keys(own).some((key) => {
        const bases = items.properties?.[key]?.["x-narrows"] ?? [];
        return !bases.some((base) => base in own) && bases.some((base) => base in other);
      });
    if (!list.every((item) => couldBeMeant(item, items, true))) return false;
    return (
      !isSelector(items) ||
      list
        .slice(1)
        .every(
          (item, index) =>
            item.disable || list[index].disable || !(isSplit(item, list[index]) || isSplit(list[index], item)),
        )
    );
  }
  if (!properties) return typeof value === "string";
  if (typeof value !== "object" || Array.isArray(value)) return false;
  const keys = Object.keys(value).filter(
    (key) => key !== "name" || key in properties || isSelector(shape) || isRule(shape),
  );
  const isWhole = properties.ask
    ? HOST_ACTIONS.filter((action) => action in value).length === 1
    : isRule(shape)
      ? ("targetVm" in value || "allowedVms" in value) &&
        ("allow" in value || value.disable || !keys.some((key) => key !== "enable" && isGuard(shape, key)))
      : isVm(shape)
        ? "name" in value
        : isSelector(shape)
          ? !value.disable || keys.some((key) => !COMMON_KEYS.includes(key))
          : !properties.enable?.["x-safest"] || "enable" in value;
  if (isWhole && value.disable === "true" && !isVm(shape)) return true;
  return (
    isWhole && keys.every((key) => properties[key] && couldBeMeant(value[key], properties[key], isGuard(shape, key)))
  );
}

/**
 * The slips that only `check` and a reload can stop. What would have to be restricted is no longer in the file, or
 * the file does not say where, so a start could grant less only by granting nothing.
 */
function isBeyondAStart(slip: string, { key }: Line, warnings: string[]): boolean {
  if (isRule(CONFIG_SHAPE.properties?.[key]?.items) || key === "cid") return true;
  const isInAnotherRule = key === "allow" && !warnings.join().includes('"allow" means nothing');
  if (slip === "move") return SELECTOR_FIELDS.includes(key) || isInAnotherRule;
  const isEmptied = /\b(?:vms|allow|hostDeny|hostRules|isolatedPciDevices|usbAuthorization) is empty/.test(
    warnings.join(),
  );
  return isEmptied && (slip === "empty a value" || slip === "comment out");
}

function randomFrom(seed: number): Random {
  const numbers = fc.sample(fc.noBias(fc.nat()), { seed, numRuns: 1500 });
  let next = 0;
  const below = (limit: number): number => (numbers[next++ % numbers.length] ?? 0) % limit;
  return { below, pick: (choices) => choices[below(choices.length)] as never };
}

const loadOrNull = (text: string, options?) =>
  load(text, options).catch((error) => (error.code === "config_error" ? null : Promise.reject(error)));

function parseOrNull(text: string): unknown {
  try {
    return parse(text, { schema: "failsafe", logLevel: "silent" });
  } catch {
    return null;
  }
}

test("one slip fails the check or grants no more, and a start with it grants no more", {
  timeout: 20_000 + 60 * CASES,
}, async () => {
  const makeConfig = await configMaker();
  const counts: Record<string, number> = {};
  const count = (outcome: string): void => {
    counts[outcome] = (counts[outcome] ?? 0) + 1;
  };
  let cases = 0;
  for (let seed = 1; cases < CASES; seed++) {
    const random = randomFrom(seed);
    const lines = stringify(makeConfig(random), { lineWidth: 0 }).trimEnd().split("\n");
    const clean = await loadOrNull(lines.join("\n"), { pedantic: true });
    for (let made = 0; clean && made < SLIPS_PER_CONFIG && cases < CASES; ) {
      const [name, slip] = random.pick(Object.entries(SLIPS));
      const line = parseLine(lines, random.below(lines.length));
      const text = line && slip(lines, line, random)?.join("\n");
      if (!text || text === lines.join("\n")) continue;
      made++;
      const data = parseOrNull(text);
      if (data && couldBeMeant(data, CONFIG_SHAPE)) {
        count("left out");
        continue;
      }
      cases++;
      count(name);
      const started = await loadOrNull(text);
      const checked = started && (await loadOrNull(text, { pedantic: true }));
      count(checked ? "passes the check" : started ? "starts, but fails the check" : "does not load");
      const more = started ? grantsBeyond(clean.config, started.config) : [];
      if (more.length > 0 && (checked || !isBeyondAStart(name, line, started.warnings))) {
        const where = `seed ${seed}, "${name}" at line ${line.index + 1}, ${checked ? "check" : "start"}`;
        expect.soft(more, `${where}:\n${text}`).toEqual([]);
      }
    }
  }
  if (process.env.VHOTPLUG_SLIPS) console.log(counts);
  expect(Object.keys(counts)).toEqual(
    expect.arrayContaining([...Object.keys(SLIPS), "passes the check", "starts, but fails the check"]),
  );
});
