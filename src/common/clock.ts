/** Milliseconds on the monotonic clock. `performance.now()` would load ten more of Node's modules at every start. */
export function now(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}
