import type { ValidateFunction } from "ajv";
import type { ListedDevice } from "./schema.ts";

export const validateDevices: ValidateFunction<ListedDevice[]>;
