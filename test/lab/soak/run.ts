// npm run soak -- [--operations N] [--seed N]
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import fc from "fast-check";
import { Lab } from "../harness/lab.ts";
import { waitFor } from "../harness/wait.ts";
import { checkAlways, checkAtRest, sampleUsage } from "./checks.ts";
import { OPERATIONS, operation } from "./operations.ts";
import { DEVICES, Rig, VM_NAMES } from "./rig.ts";

const OPERATIONS_PER_ROUND = 25;
/** Growth shows only in one process, so the last rounds have no kills, and the first of those warms it up. */
const SHARE_WITH_KILLS = 0.6;
const WARM_UP_SHARE = 0.1;
const MAX_GROWTH_MIB = 5;

const { values } = parseArgs({
  options: { operations: { type: "string", default: "500" }, seed: { type: "string", default: "1" } },
});
const total = Number(values.operations);
const killAfterMs = fc.oneof({ weight: 7, arbitrary: fc.constant(null) }, { weight: 1, arbitrary: fc.nat(700) });
const plan = fc.sample(fc.record({ step: operation, killAfterMs, staysDead: fc.boolean() }), {
  seed: Number(values.seed),
  numRuns: total,
  unbiased: true,
});

/** These talk to the process itself. */
const NEED_THE_DAEMON = ["replugUnheard", "reload"];

async function perform(rig, { step: [name, ...args], killAfterMs, staysDead }, mayKill) {
  if (NEED_THE_DAEMON.includes(name)) await rig.startDaemon();
  const kills = mayKill && killAfterMs !== null && rig.daemon !== null && name !== "replugUnheard";
  // The one wait for a time: the moment of the kill is what is being varied.
  await Promise.all([OPERATIONS[name][2](rig, ...args), kills && sleep(killAfterMs).then(() => rig.killDaemon())]);
  await checkAlways(rig);
  if (!staysDead || !mayKill) await rig.startDaemon();
  return kills;
}

async function quieten(rig) {
  for (const name of VM_NAMES) await rig.startVm(name);
  await rig.startDaemon();
  await checkAtRest(rig);
}

async function unplugAll(rig) {
  for (const name of Object.keys(DEVICES)) await rig.unplug(name);
  await quieten(rig);
}

async function soak(rig) {
  let kills = 0;
  let before = null;
  for (const [index, planned] of plan.entries()) {
    const done = index + 1;
    rig.current = `operation ${done}: ${JSON.stringify(planned)}`;
    if (await perform(rig, planned, done <= total * SHARE_WITH_KILLS)) kills++;
    if (done === Math.round(total * (SHARE_WITH_KILLS + WARM_UP_SHARE))) {
      await unplugAll(rig);
      before = await steadyUsage(rig);
    }
    if (done % OPERATIONS_PER_ROUND !== 0) continue;
    await quieten(rig);
    console.log(`${done} operations, ${kills} kills, ${Math.round(process.uptime())} s`);
  }
  await unplugAll(rig);
  const after = await steadyUsage(rig);
  console.table({ before, after });
  for (const figure of ["descriptors", "storedDescriptors", "usbNodesLeftInVms"]) {
    assert.ok(after[figure] <= before[figure], `${figure} grew`);
  }
  assert.ok(after.residentMiB - before.residentMiB <= MAX_GROWTH_MIB, "memory grew");
  assert.doesNotMatch(await rig.lab.run("dmesg"), /input: QEMU QEMU USB (Keyboard|Mouse)/);
  console.log(`${total} operations, ${kills} kills, no violation`);
}

/** Connections that were just used take a moment to close. */
async function steadyUsage(rig) {
  const samples = [];
  return waitFor("the descriptors to settle", async () => {
    samples.push(await sampleUsage(rig));
    return samples.length > 3 && samples.at(-1).descriptors === samples.at(-4).descriptors && samples.at(-1);
  });
}

const lab = await Lab.start();
const rig = new Rig(lab);
try {
  await rig.setUp();
  await soak(rig);
} catch (error) {
  console.error(`${(await lab.diagnostics()).slice(-20_000)}\n\nFailed at ${rig.current}\n${error.stack}`);
  process.exitCode = 1;
} finally {
  await lab.close();
}
