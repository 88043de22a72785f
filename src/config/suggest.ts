const MAX_WORD_LENGTH = 64;

export const simplified = (word: string): string => word.toLowerCase().replace(/[-_\s]/g, "");

/** Edits from one word to the other, where swapping two neighbours counts as one. */
export function distance(a: string, b: string): number {
  const rows = [Array.from({ length: b.length + 1 }, (_, column) => column)];
  const cell = (row: number, column: number): number => rows[row]?.[column] ?? Number.POSITIVE_INFINITY;
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    rows.push(row);
    for (let j = 1; j <= b.length; j++) {
      const swap = a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1] ? cell(i - 2, j - 2) + 1 : Number.POSITIVE_INFINITY;
      row.push(
        Math.min(cell(i - 1, j) + 1, cell(i, j - 1) + 1, cell(i - 1, j - 1) + Number(a[i - 1] !== b[j - 1]), swap),
      );
    }
  }
  return cell(a.length, b.length);
}

/** The candidate that the word is probably a slip for. */
export function closest(word: string, candidates: Iterable<string>): string | undefined {
  const typed = simplified(word);
  if (typed.length > MAX_WORD_LENGTH) return undefined;
  let best: string | undefined;
  let limit = Math.max(1, Math.floor(typed.length / 3));
  for (const candidate of candidates) {
    const known = simplified(candidate);
    const extended = Math.min(typed.length, known.length) > 2 && (typed.startsWith(known) || known.startsWith(typed));
    if (!extended && Math.abs(typed.length - known.length) > limit) continue;
    const edits = Math.min(distance(typed, known), extended ? 1.5 : Number.POSITIVE_INFINITY);
    if (edits <= limit + 0.5) [best, limit] = [candidate, edits - 1];
  }
  return best;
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
  return `there is no VM named ${name}${likely === undefined ? "" : `; did you mean "${likely}"?`}`;
}
