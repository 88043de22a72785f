import { noVmNamed } from "../common/text.ts";

export const simplified = (word: string): string => word.toLowerCase().replace(/[-_\s]/g, "");

/** Whether so many edits turn one word into the other. Swapping two neighbours counts as one. */
export function isWithin(edits: number, a: string, b: string): boolean {
  if (Math.abs(a.length - b.length) > edits) return false;
  if (edits === 0 || a === b) return a === b;
  let at = 0;
  while (a[at] === b[at]) at++;
  const skipping = (inA: number, inB: number): boolean => isWithin(edits - 1, a.slice(at + inA), b.slice(at + inB));
  const isSwapped = a[at] === b[at + 1] && a[at + 1] === b[at];
  return skipping(1, 1) || skipping(1, 0) || skipping(0, 1) || (isSwapped && skipping(2, 2));
}

/** The candidate that was probably meant. */
export function closest(word: string, candidates: Iterable<string>): string | undefined {
  const typed = simplified(word);
  const known = [...candidates].map((candidate) => ({ candidate, plain: simplified(candidate) }));
  const within = (edits: number): string | undefined =>
    edits <= Math.max(1, typed.length / 3)
      ? known.find(({ plain }) => isWithin(edits, typed, plain))?.candidate
      : undefined;
  const extended = known.find(
    ({ plain }) => Math.min(typed.length, plain.length) > 2 && (typed.startsWith(plain) || plain.startsWith(typed)),
  );
  return within(0) ?? within(1) ?? extended?.candidate ?? within(2) ?? within(3);
}

/** The end of a message: the likely word, else the choices. */
export function suggestion(word: string, candidates: readonly string[]): string {
  const likely = closest(word, candidates);
  if (likely !== undefined) return `did you mean "${likely}"?`;
  return `use one of ${candidates.slice(0, 30).join(", ")}${candidates.length > 30 ? ", ..." : ""}`;
}

/** For a rule that names a VM which is neither in the config nor discovered. */
export function noSuchVm(name: string, vms: readonly { name: string }[]): string {
  const names = vms.map((vm) => vm.name);
  const likely = closest(name, names);
  return noVmNamed(name) + (likely === undefined ? "" : `; did you mean "${likely}"?`);
}
