import type { ValidateFunction } from "ajv";
import type { ConfigFile } from "./schema.ts";

export const validateConfig: ValidateFunction<ConfigFile>;
