/** One line of the report. */
export interface Row {
  figure: string;
  ours: string;
  peer?: string;
  target?: string;
  /** Left out when the figure that the target refers to was not measured. */
  met?: boolean;
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const at = (index: number): number => sorted[index] ?? Number.NaN;
  return (at(Math.floor((sorted.length - 1) / 2)) + at(Math.floor(sorted.length / 2))) / 2;
}

/** Three significant digits, without an exponent. */
export function rounded(value: number): number {
  return Number(value.toPrecision(3));
}

export function duration(ms: number): string {
  if (ms === Number.POSITIVE_INFINITY) return "never";
  if (ms < 1) return `${rounded(ms * 1000)} µs`;
  return ms < 1000 ? `${rounded(ms)} ms` : `${rounded(ms / 1000)} s`;
}

export function mebibytes(bytes: number): string {
  return `${(bytes / 2 ** 20).toFixed(1)} MiB`;
}

/** Such as `12 ms (0.08x)`. */
export function withRatio(ms: number, baseMs: number | undefined): string {
  return baseMs === undefined || !Number.isFinite(ms) ? duration(ms) : `${duration(ms)} (${rounded(ms / baseMs)}x)`;
}

/** The median and the range of the middle half, such as `12 ms (10 ms to 15 ms)`. */
export function withSpread(samples: readonly number[]): string {
  const sorted = samples.toSorted((a, b) => a - b);
  const skipped = Math.floor((sorted.length - 1) / 4);
  const [low = Number.NaN, high = Number.NaN] = [sorted.at(skipped), sorted.at(-1 - skipped)];
  return `${duration(median(samples))} (${duration(low)} to ${duration(high)})`;
}

export interface Samples {
  ours: number[];
  /** See lab/floor-daemon.ts. */
  floor?: number[];
  peer?: number[];
}

/** Compares the medians. `limit` is the highest ratio to the peer that meets the target. */
export function comparedRows(figure: string, { ours, floor, peer }: Samples, limit?: number): Row[] {
  const ratio = (samples: number[]): number => median(samples) / median(peer ?? []);
  const shown = (samples: number[]): string => withSpread(samples) + (peer ? `: ${ratio(samples).toFixed(2)}x` : "");
  const row: Row = { figure, ours: shown(ours), peer: peer && withSpread(peer) };
  if (limit !== undefined) Object.assign(row, { target: `at most ${limit}x`, met: peer && ratio(ours) <= limit });
  return floor ? [row, { figure: "Its floor: a program that only sends the commands", ours: shown(floor) }] : [row];
}

export function markdownTable(rows: readonly Row[]): string {
  const verdict = ({ met }: Row): string => (met === undefined ? "" : met ? "yes" : "no");
  return [
    ["Figure", "vhotplug", "Peer", "Target", "Met"],
    ["---", "---", "---", "---", "---"],
    ...rows.map((row) => [row.figure, row.ours, row.peer ?? "", row.target ?? "", verdict(row)]),
  ]
    .map((cells) => `| ${cells.join(" | ")} |`)
    .join("\n");
}
