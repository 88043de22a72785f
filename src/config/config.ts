import type { Settings } from "../model/config.ts";
import type { Policy } from "../policy/policy.ts";

/** A config that has passed every check, with defaults filled in and without nulls or disabled entries. */
export interface Config extends Settings {
  policy: Policy;
}
