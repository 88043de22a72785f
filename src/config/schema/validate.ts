import type { ErrorObject, ValidateFunction } from "ajv";
import { quote } from "../problems.ts";
import { closest, suggestion } from "../suggest.ts";
import type { Places } from "./places.ts";
import type { Shape } from "./shape.ts";

type Container = Record<string, unknown>;

const TYPE_NAMES: Record<string, string> = {
  string: "text",
  boolean: "true or false",
  object: "a mapping of keys to values",
  integer: "a whole number",
  number: "a number",
};

/** Reports each value that the schema refuses and leaves it out, so that the other checks can still run. */
export function dropRefused<T>(data: unknown, validate: ValidateFunction<T>, shape: Shape, places: Places): T {
  if (!validate(data)) for (const error of validate.errors ?? []) refuse(error, data as Container, shape, places);
  return data as T;
}

function refuse({ instancePath, keyword, params }: ErrorObject, file: Container, root: Shape, places: Places): void {
  const keys = instancePath.split("/").slice(1);
  if (keyword === "required") keys.push(params.missingProperty);
  const shape = keys.reduce((outer, key) => outer.items ?? outer.properties?.[key] ?? outer, root);
  const key = keys.pop() ?? "";
  const owner = keys.reduce((outer, step) => outer[step] as Container, file);
  const path = places.pathOf(owner);
  if (keyword === "required") {
    places.error(owner, null, `${path} needs "${key}": ${expectation(shape)}`);
    return;
  }
  if (!(key in owner)) return;
  const source = places.source(owner, key);
  const typed = source?.kind === "leaf" ? source.text : null;
  const found = typed === null ? `a ${source?.kind === "list" ? "list" : "mapping"}` : quote(typed);
  const choices = shape.examples ?? choicesOf(shape);
  const hint = typed && closest(typed, choices) ? `; ${suggestion(typed, choices)}` : "";
  const subject = Array.isArray(owner) ? `each item of ${path}` : path ? `${path}.${key}` : key;
  places.error(owner, key, `${subject} must be ${expectation(shape)}, not ${found}${hint}`);
  // In a list this leaves a hole, which keeps the places of the other items and which array methods skip.
  delete owner[key];
}

function choicesOf(shape: Shape): string[] {
  return shape.enum?.filter((choice) => choice !== null) ?? [];
}

function expectation(shape: Shape): string {
  if (shape.enum) return `one of ${choicesOf(shape).join(", ")}`;
  const range = shape.maximum === undefined ? "" : ` from ${shape.minimum} to ${shape.maximum}`;
  return shape["x-expected"] ?? `${TYPE_NAMES[shape.type[0] ?? ""]}${range}`;
}
