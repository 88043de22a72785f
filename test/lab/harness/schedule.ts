// The order in which a run takes its files, and the time that each took.
import { statSync } from "node:fs";
import { BaseSequencer, type Reporter, type TestModule, type TestSpecification } from "vitest/node";

/**
 * A new machine is slow until QEMU has translated its code, so the files that need another one go first: Xen's, and
 * then those that replace theirs. The others here take far longer than their size suggests.
 */
const FIRST = [
  /\.xen\.test\.ts$/,
  /\/(wake|package|guides\/gaming-vm)\.test\.ts$/,
  /\/(guides\/.*|npm-install|.*-contract)\.test\.ts$/,
];

function rank({ moduleId }: TestSpecification): number {
  const index = FIRST.findIndex((pattern) => pattern.test(moduleId));
  return index < 0 ? FIRST.length : index;
}

const size = ({ moduleId }: TestSpecification): number => statSync(moduleId).size;

/** Ends on short files, so that no worker runs alone for long. */
export class LongestFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    return files.toSorted((a, b) => rank(a) - rank(b) || size(b) - size(a));
  }
}

/** A file's time includes its hooks, which the times of its cases leave out. */
export const fileTimes: Reporter = {
  onTestRunEnd(modules: readonly TestModule[]): void {
    const rows = modules
      .map((module) => ({ seconds: Math.round(module.diagnostic().duration / 1000), name: module.relativeModuleId }))
      .sort((a, b) => b.seconds - a.seconds)
      .map(({ seconds, name }) => `${String(seconds).padStart(6)} s  ${name}\n`);
    process.stdout.write(`\n${rows.join("")}`);
  },
};
