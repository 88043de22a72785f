// What administrators, hypervisors and host programs do to devices behind the daemon's back.
import fc from "fast-check";
import { VM_NAMES } from "./setting.ts";

const vm = fc.constantFrom(...VM_NAMES);
const usbRole = fc.constantFrom("keyboard", "camera", "stick", "stranger");
const ownRole = fc.constantFrom("keyboard", "camera", "disk", "disk", "partition");

/** Long enough for a running daemon to ask a VM that has just started what it has. */
export const NOTICE_MS = 400;

export const OUTSIDE_OPERATIONS = {
  restartVm: [2, [vm], restartVm],
  revertVm: [2, [vm], revertVm],
  saveVm: [2, [vm, fc.boolean()], saveVm],
  restoreVm: [3, [vm], restoreVm],
  startVmWithOwn: [2, [vm, ownRole], startVmWithOwn],
  startProgram: [2, [usbRole], startProgram],
  quitProgram: [1, [usbRole], (run, role) => run.model.plugs.get(run.model.plugged.get(role)?.id)?.quitProgram?.()],
};

/** Too quickly for the daemon to see it down. That ends a suspension. */
function restartVm({ world, model }, name) {
  const machine = world.vm(name);
  machine.stop();
  machine.start();
  if (model.lostJournalWrites) return;
  for (const note of model.plugs.values()) if (note.suspendedIn === machine) note.suspendedIn = "an earlier run";
}

function revertVm({ world, model }, name) {
  const machine = world.vm(name);
  if (machine.frozen) return;
  for (const id of machine.holds()) model.plugs.get(id).losses++;
  machine.revert();
}

/** With `namedByNode`, it knows its disks as /dev/sdb, as a VM does that got them from an earlier release. */
function saveVm({ world, saved }, name, namedByNode) {
  const machine = world.vm(name);
  // No hypervisor can save a VM that has a card.
  if (
    !machine.running ||
    machine.frozen ||
    machine.entries.some(({ device, ours }) => device.kind === "pci" || !ours)
  ) {
    return;
  }
  const disks = machine.entries.filter(({ device }) => device.kind === "block");
  for (const entry of disks) entry.namedByNode = namedByNode;
  saved.set(name, { disks, restore: machine.save() });
}

async function restoreVm(run, name) {
  const { world, model, saved } = run;
  const { disks = [], restore } = saved.get(name) ?? {};
  if (disks.length > 0) await run.clock.tickAsync(NOTICE_MS);
  // A link to a disk that is gone leads nowhere, so that restore fails. A node's name may lead to another disk.
  const canOpen = ({ device, namedByNode }) =>
    world.host.devices.has(device.id) ? isIdle(model, device) : namedByNode && model.plugged.has("disk");
  if (!restore || world.vm(name).running || !disks.every(canOpen) || (disks.length > 0 && !isNoticed(run, name)))
    return;
  saved.delete(name);
  for (const { device } of disks) model.plugs.get(device.id).wasRestored = true;
  restore();
  if (disks.length > 0) await run.clock.tickAsync(NOTICE_MS);
}

/** The VM starts with a host device on its own command line. */
async function startVmWithOwn(run, name, role) {
  const { world, model } = run;
  await run.clock.tickAsync(NOTICE_MS);
  const device = model.plugged.get(role);
  const machine = world.vm(name);
  if (!device || !isIdle(model, device) || !isNoticed(run, name)) return;
  machine.stop();
  machine.running = true;
  // Its guest configures the device, which takes it from the host's drivers under every hypervisor.
  if (device.kind === "usb") world.host.unbound.add(device.id);
  machine.addByHand(device);
  Object.assign(model.plugs.get(device.id), { wasOwn: true, lostDriversElsewhere: true });
  await run.clock.tickAsync(NOTICE_MS);
}

/** Such as adb, which claims a phone's interface. */
function startProgram({ world, model }, role) {
  const device = model.plugged.get(role);
  if (!device || !isIdle(model, device)) return;
  const note = model.plugs.get(device.id);
  const quit = world.host.claim(device);
  note.lostDriversElsewhere = true;
  note.quitProgram = () => {
    note.quitProgram = undefined;
    quit();
  };
}

/** Nobody has it or what it overlaps, and the daemon is not in the middle of moving it. */
function isIdle(model, device) {
  return [device, ...model.relativesOf(device)].every((member) => {
    const { isLeaving, quitProgram, open } = model.plugs.get(member.id);
    const isInUse = isLeaving || quitProgram || open.size > 0 || model.holdersOf(member).length > 0;
    return model.world.host.isOnHost(member) && !model.isProtected(member) && !isInUse;
  });
}

/** Two parties that take one device at the same instant are beyond the daemon, so such races are left out. */
function isNoticed({ world, model, isServing, openRequests }, name) {
  const isListening = isServing && !world.host.deaf && openRequests === 0;
  return model.policy.vms.includes(name) && (!world.isRunning || isListening);
}
