import type { ValidateFunction } from "ajv";
import type { Envelope, Request } from "./schema.ts";

export const validateEnvelope: ValidateFunction<Envelope>;
export const validateFields: ValidateFunction<Request>;
