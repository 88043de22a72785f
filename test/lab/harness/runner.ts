import { type RunnerTestSuite, TestRunner } from "vitest";

const deadline = Number(process.env.VHOTPLUG_LAB_DEADLINE ?? Number.POSITIVE_INFINITY);

/** Starts no file after the deadline. The run's last lines name those that it left out. */
export default class extends TestRunner {
  override async onBeforeRunSuite(suite: RunnerTestSuite): Promise<void> {
    if (suite === suite.file && Date.now() / 1000 > deadline) suite.mode = "skip";
    await super.onBeforeRunSuite(suite);
  }
}
