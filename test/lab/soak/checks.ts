// Everything here asks the kernel or QEMU. The daemon is asked only what it claims.
import assert from "node:assert/strict";
import { residentBytes } from "../../../bench/process-usage.ts";
import { waitFor } from "../harness/wait.ts";
import { HOOK_LOG, POLICIES } from "./rig.ts";

/** By VM, the USB nodes that its QEMU has open. It can be read from a frozen one too. */
async function openNodes(rig) {
  const vms = rig.running();
  return new Map(await Promise.all(vms.map(async (vm) => [vm.name, await vm.openUsbNodes()])));
}

const holdersIn = (nodes, { node }) => [...nodes.keys()].filter((vm) => nodes.get(vm).includes(node));

function findViolation(rig, nodes) {
  if (holdersIn(nodes, rig.systemDisk).length > 0) return "a VM has the host's disk";
  for (const [name, device] of rig.plugged) {
    const holders = holdersIn(nodes, device);
    if (holders.length > 1) return `the ${name} is in ${holders.join(" and ")}`;
    if (holders.length === 0) continue;
    if (rig.detached.has(name)) return `the detached ${name} is in ${holders[0]}`;
    if (!POLICIES.some((policy) => policy[name]?.includes(holders[0])))
      return `no rule puts the ${name} in ${holders[0]}`;
  }
  return null;
}

/** What must hold at every moment. */
export async function checkAlways(rig) {
  // The VMs are read one after another, so a device that is just moving can show in two.
  const violation = findViolation(rig, await openNodes(rig)) && findViolation(rig, await openNodes(rig));
  assert.equal(violation, null);
  assert.notDeepEqual(await rig.systemDisk.drivers(), [], "the host's disk lost its driver");
  for (const [name, device] of rig.plugged) {
    if (name === "stranger" && rig.strangerWasAllowed) continue;
    const drivers = (await device.drivers()).filter((driver) => driver !== "usbfs");
    assert.deepEqual(drivers, [], `a host driver has the ${name}`);
  }
}

/** The first way in which actual differs from wanted, or null. Every VM must be running. */
async function findGap(rig) {
  const nodes = await openNodes(rig);
  const { devices } = await rig.ask({ action: "status" });
  let attached = 0;
  for (const [name, device] of rig.plugged) {
    const allowed = rig.policy[name] ?? [];
    const view = devices.find(({ id }) => id.startsWith(`usb-${device.sysName}-`));
    const [holder = null] = holdersIn(nodes, device);
    const isExcused = allowed.length === 0 || ["detached", "choosing"].includes(view?.state);
    // A reload leaves writable storage in its VM, and the status must say so.
    const mayStay = name === "stick" && /is writable storage/.test(view?.reason);
    const isRight = view?.vm === holder && (isExcused ? holder === null : mayStay || allowed.includes(holder));
    if (!isRight) return `the ${name} is in ${holder}, and shown as ${JSON.stringify(view)}`;
    if (holder) attached++;
  }
  const entries = (await Promise.all(rig.running().map((vm) => vm.devices()))).flat();
  if (entries.filter(({ type }) => type === "usb-host").length !== attached) return "a VM has a dead entry";
  if (!entries.some(({ host }) => host === rig.card.address)) return "the network card is in no VM";

  const lastCall = (await rig.lab.readFile(HOOK_LOG)).trim().split("\n").at(-1) || "unprepare";
  const stick = rig.plugged.get("stick");
  const expected = stick && holdersIn(nodes, stick).length > 0 ? "add" : "unprepare";
  return lastCall === expected ? null : `the last hook was ${lastCall}, not ${expected}`;
}

export async function checkAtRest(rig) {
  let gap = null;
  await waitFor("actual to equal wanted", async () => {
    gap = await findGap(rig);
    return gap === null;
  }).catch((error) => assert.fail(`${error.message}: ${gap}`));
  await checkAlways(rig);
  await rig.lab.run("echo alive > /run/lab/system/probe && sync /run/lab/system/probe");
}

/** To be taken with nothing plugged in, so that two samples can be compared. */
export async function sampleUsage({ lab, daemon, vms }) {
  const openInVms = await Promise.all([...vms.values()].map((vm) => vm.usbDescriptors()));
  return {
    descriptors: (await lab.list(`/proc/${daemon.pid}/fd`)).length,
    storedDescriptors: Number(await lab.run("systemctl show -P NFileDescriptorStore vhotplug")),
    usbNodesLeftInVms: openInVms.flat().length,
    residentMiB: Math.round(((await residentBytes(lab, daemon.pid)) / 2 ** 20) * 10) / 10,
  };
}
