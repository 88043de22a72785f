import type { ValidateFunction } from "ajv";
import type { Request } from "./schema.ts";

export const validateRequest: ValidateFunction<Request>;
