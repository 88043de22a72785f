// A config with one typing mistake is refused or means the same. VHOTPLUG_MISTAKES=10000 runs that many cases.
import fc from "fast-check";
import { expect, test } from "vitest";
import { parse, stringify } from "yaml";
import {
  COMMON_KEYS,
  CONFIG_SHAPE,
  isRule,
  isSelector,
  isVm,
  type Shape,
} from "../../../../src/config/schema/shape.ts";
import { HOST_ACTIONS } from "../../../../src/model/verdict.ts";
import { load } from "../support.ts";
import { configMaker, type Random } from "./configs.ts";
import { MISTAKES, parseLine } from "./typist.ts";

const CASES = Number(process.env.VHOTPLUG_MISTAKES ?? 250);
const MISTAKES_PER_CONFIG = 10;

/**
 * Whether the text is another valid config, judged without the loader: all its keys are in their places and have
 * values, each rule and VM is whole, and no field is parted from the one that it narrows. Examples are a line that is
 * commented out, two selectors joined by a dropped dash, and a key moved to another mapping that takes it too.
 */
function isValid(value, shape: Shape): boolean {
  if (value === "" || value === null) return false;
  const { items, properties } = shape;
  if (items) {
    const list = [value].flat();
    if (!list.every((item) => isValid(item, items))) return false;
    const areParted = (one, next): boolean => isParted(one, next, items) || isParted(next, one, items);
    return !isSelector(items) || !list.slice(1).some((item, index) => areParted(list[index], item));
  }
  if (!properties) return typeof value === "string";
  if (typeof value !== "object" || Array.isArray(value)) return false;
  return (
    isWhole(value, shape) && Object.keys(value).every((key) => properties[key] && isValid(value[key], properties[key]))
  );
}

function isParted(own, other, { properties }: Shape): boolean {
  const fields = Object.keys(own).filter((key) => !COMMON_KEYS.includes(key));
  if (own.disable || other.disable || fields.some((key) => key in other)) return false;
  return fields.some((key) => {
    const bases = properties?.[key]?.["x-narrows"] ?? [];
    return !bases.some((base) => base in own) && bases.some((base) => base in other);
  });
}

function isWhole(value, shape: Shape): boolean {
  if (shape.properties?.ask) return HOST_ACTIONS.filter((action) => action in value).length === 1;
  if (isRule(shape)) {
    const parts = ["targetVm", "allowedVms", ...(value.disable ? ["allow"] : [])];
    return parts.some((key) => key in value) && ("allow" in value || !("deny" in value) || value.disable);
  }
  if (isVm(shape)) return "name" in value;
  if (isSelector(shape)) return !value.disable || Object.keys(value).some((key) => !COMMON_KEYS.includes(key));
  return shape !== CONFIG_SHAPE.properties?.usbAuthorization || "enable" in value;
}

const meaningOf = ({ config }): string =>
  JSON.stringify(config, (_key, value) => (value instanceof Set || value instanceof Map ? [...value] : value));

function randomFrom(seed: number): Random {
  const numbers = fc.sample(fc.noBias(fc.nat()), { seed, numRuns: 1500 });
  let next = 0;
  const below = (limit: number): number => (numbers[next++ % numbers.length] ?? 0) % limit;
  return { below, pick: (choices) => choices[below(choices.length)] as never };
}

const loadOrNull = (text: string) =>
  load(text).catch((error) => (error.code === "config_error" ? null : Promise.reject(error)));

function parseOrNull(text: string): unknown {
  try {
    return parse(text, { schema: "failsafe", logLevel: "silent" });
  } catch {
    return null;
  }
}

test("a config with one typing mistake is refused or means the same, unless it is another valid config", {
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
    const clean = await loadOrNull(lines.join("\n"));
    for (let made = 0; clean && made < MISTAKES_PER_CONFIG && cases < CASES; ) {
      const [name, mistake] = random.pick(Object.entries(MISTAKES));
      const line = parseLine(lines, random.below(lines.length));
      const text = line && mistake(lines, line, random)?.join("\n");
      if (!text || text === lines.join("\n")) continue;
      made++;
      if (isValid(parseOrNull(text), CONFIG_SHAPE)) {
        count("left out as another valid config");
        continue;
      }
      cases++;
      count(name);
      const loaded = await loadOrNull(text);
      count(loaded ? "loaded" : "refused");
      const isHarmless = !loaded || meaningOf(loaded) === meaningOf(clean);
      expect.soft(isHarmless, `seed ${seed}, "${name}" at line ${line.index + 1}:\n${text}`).toBe(true);
    }
  }
  if (process.env.VHOTPLUG_MISTAKES) console.log(counts);
  expect(Object.keys(counts)).toEqual(expect.arrayContaining(Object.keys(MISTAKES)));
});
