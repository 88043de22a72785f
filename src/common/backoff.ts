export interface Delays {
  firstMs: number;
  longestMs: number;
}

/** Never more than a few seconds, because somebody may be standing there and waiting for the device. */
const DEVICE_DELAYS: Delays = { firstMs: 100, longestMs: 5000 };

/** How long to wait after this many failures in a row. Each failure doubles the delay. */
export function backoffMs(failures: number, { firstMs, longestMs }: Delays = DEVICE_DELAYS): number {
  return Math.min(firstMs * 2 ** (failures - 1), longestMs);
}

/** The same, for a caller that does not count its failures itself. */
export class Backoff {
  private failures = 0;

  constructor(private readonly delays: Delays = DEVICE_DELAYS) {}

  /** Counts a failure, and returns how long to wait. */
  nextMs(): number {
    return backoffMs(++this.failures, this.delays);
  }

  reset(): void {
    this.failures = 0;
  }
}
