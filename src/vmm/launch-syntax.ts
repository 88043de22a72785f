import { Failure } from "../common/failure.ts";
import type { PciDevice } from "../model/device.ts";
import type { Rule } from "../model/verdict.ts";
import type { BackendContext } from "./backend.ts";

/** What a shell would split a word at, expand, or take for syntax if a script evaluates the line. */
const SHELL_SPECIAL = /[\s\p{C}*?[\]{}()<>|&;$`'"\\~#!]/u;

/** How one hypervisor's command line names things. It has no method for what it cannot take. */
export interface LaunchSyntax {
  /** `slotIndex` is the `index` of the first function that shares a guest slot with this one. */
  pci(card: PciDevice, index: number, busPrefix: string | null, rule: Rule | null, slotIndex?: number): string[];
  /** An option that comes once, with the words of every card as its values. */
  pciOption?: string;
  /** Words that a VM with a PCI rule gets, even if no card matches. */
  beforeCards?: readonly string[];
  evdev?(path: string, index: number): string[];
  acpiTable?(path: string): string[];
  ovmf?: ((code: string, vars: string) => string[]) | "ignored";
  /** For a hypervisor whose builds differ in how they take cards: the syntax of the build that runs this VM. */
  forVmWithCards?(target: LaunchTarget): Promise<LaunchSyntax>;
}

export type LaunchTarget = Pick<BackendContext, "vm" | "general" | "log">;

/** Returns the path, if a shell would leave it as one unchanged word. */
export function shellWord(path: string): string {
  const special = SHELL_SPECIAL.exec(path)?.[0];
  if (special !== undefined) throw unusablePath(path, `a shell would split or expand at ${JSON.stringify(special)}`);
  return path;
}

export function unusablePath(path: string, why: string): Failure {
  return new Failure("config_error", `${JSON.stringify(path)} is a path that ${why}; use a link with a plain name`);
}
