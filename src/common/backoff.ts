const FIRST_DELAY_MS = 100;
/** Somebody may be standing there, holding the device. */
const LONGEST_DELAY_MS = 5000;

export function backoffMs(failures: number): number {
  return Math.min(FIRST_DELAY_MS * 2 ** (failures - 1), LONGEST_DELAY_MS);
}
