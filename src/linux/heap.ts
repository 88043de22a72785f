import { libcFunction } from "./libc.ts";

const mallocTrim = libcFunction("int malloc_trim(size_t)");

/** Gives the kernel the memory that the C library has freed but would keep. */
export function releaseFreeMemory(): void {
  try {
    mallocTrim(0);
  } catch {
    // Only glibc has this function, and only glibc needs it.
  }
}
