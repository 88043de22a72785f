// In the source, the types of requests are derived with TypeBox. The published ones are spelt out, so that the package
// needs neither TypeBox nor ajv.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import type { TObject, TSchema } from "@sinclair/typebox";
import { ENVELOPE, REQUESTS } from "../src/api/protocol/schema.ts";
import { ROOT } from "./generate.ts";

function typeOf({ enum: values, type, items }: TSchema): string {
  if (values) return values.map((value: unknown) => JSON.stringify(value)).join(" | ");
  return [type]
    .flat()
    .join(" | ")
    .replace("integer", "number")
    .replace("array", () => `(${typeOf(items)})[]`);
}

function objectOf({ properties, required = [] }: TObject, indent: string): string {
  const fields = Object.entries(properties).flatMap(([name, field]) => [
    `/** Must be ${field.description}. */`,
    `${name}${required.includes(name) ? "" : "?"}: ${typeOf(field)};`,
  ]);
  return ["{", ...fields.map((line) => `  ${line}`), "}"].join(`\n${indent}`);
}

const actions = Object.entries(REQUESTS).map(([action, schema]) => `  ${action}: ${objectOf(schema, "  ")};`);

writeFileSync(
  join(ROOT, "dist/types/api/protocol/schema.d.ts"),
  `interface Requests {
${actions.join("\n")}
}
export type ActionName = keyof Requests;
/** The fields of one action. */
export type Fields<A extends ActionName> = Requests[A];
/** What any request may have besides them. */
export type Envelope = ${objectOf(ENVELOPE, "")};
export type Request = { [A in ActionName]: { action: A } & Fields<A> }[ActionName] & Envelope;
export {};
`,
);
