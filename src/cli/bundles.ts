// The build packs the daemon's modules into two bundles; see scripts/bundle-daemon.ts.
import { readFileSync, statSync } from "node:fs";

export const BUNDLES = ["main", "extras"] as const;

export type Bundle = (typeof BUNDLES)[number];

/** A hash of the bundles, with which each of them ends, and the versions of the npm packages that they can use. */
export const BUILD_FILE = "lib/build.txt";

export function readBuild(dist: string): { hash: string; dependencies: string } {
  const [hash = "", dependencies = ""] = readFileSync(`${dist}/${BUILD_FILE}`, "utf8").split("\n");
  return { hash, dependencies };
}

/** The path of a bundle's source in `dist`. */
export function sourceOf(bundle: Bundle): string {
  return `lib/${bundle}.js`;
}

/**
 * The path of V8's compiled form of it. Only the build and the installation write that file, and it lies beside the
 * source, so nobody can change it who could not change the program.
 */
export function codeCacheOf(bundle: Bundle, hash: string): string {
  // V8 checks only its version, its flags and the source's length. The size tells most builds of one Node version apart.
  const size = statSync(process.execPath, { throwIfNoEntry: false })?.size;
  return `lib/${bundle}.${hash}-${process.version}-${process.arch}-${size}.cache`;
}
