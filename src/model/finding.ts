export type Level = "ok" | "warning" | "error";

export interface Finding {
  /** What was looked at, such as `iommu` or `vm work`. */
  check: string;
  level: Level;
  message: string;
  /** Null when all is well. */
  fix: string | null;
}

export function ok(check: string, message: string): Finding {
  return { check, level: "ok", message, fix: null };
}

export function warning(check: string, message: string, fix: string): Finding {
  return { check, level: "warning", message, fix };
}

export function error(check: string, message: string, fix: string): Finding {
  return { check, level: "error", message, fix };
}

/** Only what the config needs is an error. */
export function problemIf(needed: boolean): typeof error {
  return needed ? error : warning;
}
