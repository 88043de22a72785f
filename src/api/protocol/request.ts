import type { ErrorObject } from "ajv";
import { Failure } from "../../common/failure.ts";
import { MAX_LINE_BYTES } from "../../common/lines.ts";
import { parseJson } from "../../common/text.ts";
import type { Envelope, Request } from "./schema.ts";
import { validateEnvelope, validateFields } from "./validators.generated.js";

const MAX_NESTING = 8;
const EXAMPLE = 'a request is one JSON object on one line, such as {"action":"usb_list"}';

/** The first half of the checks: enough to know whom a reply is for. */
export function parseEnvelope(line: string | null): Envelope {
  if (line === null) throw new Failure("limit_exceeded", `a request may have ${MAX_LINE_BYTES} bytes at most`);
  // Trimming also drops a byte order mark.
  const message = parseJson(line.trim());
  if (message === undefined) throw new Failure("bad_request", `not valid JSON: ${EXAMPLE}`);
  if (typeof message !== "object" || message === null || Array.isArray(message)) {
    throw new Failure("bad_request", `not an object: ${EXAMPLE}`);
  }
  if (nestsDeeperThan(message, MAX_NESTING)) {
    throw new Failure("limit_exceeded", `a request may nest ${MAX_NESTING} levels deep at most`);
  }
  if (!validateEnvelope(message)) throw describeError(validateEnvelope.errors);
  return message;
}

/** The second half. It leaves only the action's own fields in `message`. */
export function checkFields(message: Envelope): Request {
  if (!validateFields(message)) throw describeError(validateFields.errors);
  return message;
}

function nestsDeeperThan(value: unknown, levels: number): boolean {
  if (typeof value !== "object" || value === null) return false;
  return levels === 0 || Object.values(value).some((item) => nestsDeeperThan(item, levels - 1));
}

function describeError(errors: ErrorObject[] | null | undefined): Failure {
  const { keyword, params, instancePath, parentSchema } = (errors as [ErrorObject])[0];
  // The wording of these two is the Python tool's.
  if (keyword === "discriminator" && params.tagValue) {
    return new Failure("unknown_action", `Unknown message: ${JSON.stringify(params.tagValue).replaceAll('"', "")}`);
  }
  if (keyword === "discriminator" || params.missingProperty === "action") {
    return new Failure("bad_request", "No action specified");
  }
  if (keyword === "required") {
    const field = params.missingProperty as string;
    return new Failure(
      "bad_request",
      `"${field}" is missing: it must be ${parentSchema?.properties[field].description}`,
    );
  }
  return new Failure("bad_request", `"${instancePath.slice(1)}" must be ${parentSchema?.description}`);
}
