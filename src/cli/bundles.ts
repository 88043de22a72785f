// The build packs the daemon's modules into two bundles; see scripts/bundle-daemon.ts.
import { statSync } from "node:fs";

export const BUNDLES = ["main", "extras"] as const;

export type Bundle = (typeof BUNDLES)[number];

/** The path of a bundle's source in `dist`. */
export function sourceOf(bundle: Bundle): string {
  return `lib/${bundle}.js`;
}

/**
 * The path of V8's compiled form of it. Only the build writes that file, and it lies beside the source, so nobody can
 * change it who could not change the program.
 */
export function codeCacheOf(bundle: Bundle): string {
  // V8 checks only its version and flags. The size also tells most builds of one Node version apart.
  const size = statSync(process.execPath, { throwIfNoEntry: false })?.size;
  return `lib/${bundle}.${process.version}-${process.arch}-${size}.cache`;
}
