// The published JSON Schema, which guides the reading of a file.
import published from "../../../schemas/config.schema.json" with { type: "json" };

/** A part of the schema. model/schema-values.ts explains the `x-` keywords. */
export interface Shape {
  /** The first is the normal form. */
  type: string[];
  properties?: Record<string, Shape>;
  additionalProperties?: boolean;
  items?: Shape;
  enum?: (string | null)[];
  examples?: string[];
  default?: unknown;
  minimum?: number;
  maximum?: number;
  "x-form"?: string;
  "x-expected"?: string;
  "x-narrows"?: string[];
}

export const CONFIG_SHAPE: Shape = published;

export const SWITCHES: readonly string[] = ["enable", "disable"];

/** The keys that every mapping takes. */
export const COMMON_KEYS: readonly string[] = ["description", ...SWITCHES];

export const isSelector = (shape: Shape | undefined): boolean => shape?.["x-form"] === "selector";

export const isRule = (shape: Shape | undefined): boolean => shape?.["x-form"] === "rule";

export const isVm = (shape: Shape | undefined): boolean => shape?.["x-form"] === "vm";

/** A section that keeps its settings when it is switched off. */
export const isSwitchable = (shape: Shape): boolean => shape["x-form"] === "switchable";

/** Whether the key says nothing that is special to this mapping. */
export const isCommonKey = (shape: Shape, key: string): boolean =>
  COMMON_KEYS.includes(key) && !(key === "enable" && isSwitchable(shape));

export const keysOf = (shape: Shape | undefined): string[] => Object.keys(shape?.properties ?? {});

export function shapeOfKey({ properties = {} }: Shape, key: string): Shape | undefined {
  return Object.hasOwn(properties, key) ? properties[key] : undefined;
}

export const pathTo = (path: string, key: string): string => (path ? `${path}.${key}` : key);
