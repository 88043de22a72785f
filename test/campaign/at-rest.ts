import { checkReserved } from "./reservations.ts";

/** The daemon gives up on a device that its VM has lost this often. */
const MAX_LOSSES = 5;

/** Once things are quiet, actual equals wanted, and the daemon says so. */
export function checkAtRest(model, timers) {
  const { world } = model;
  const views = world.control.devices();
  model.require(views.length === model.plugged.size, "the daemon lists other devices than are plugged in");
  for (const view of views) checkDevice(model, view);

  for (const vm of model.vms.filter(({ name }) => model.policy.vms.includes(name))) {
    const dead = vm.entries.filter(({ device, ours, closed }) => ours && (closed || !vm.holds().includes(device.id)));
    const isReused = ({ device }) =>
      [...model.plugged.values()].some((now) => now.node === device.node && now !== device);
    const reachesAnother = dead.some((entry) => entry.namedByNode && isReused(entry));
    model.require(!reachesAnother, `${vm.name} can reach another disk through a node name that was reused`);
    model.require(dead.length === 0, `${vm.name} has a dead entry`);
  }
  for (const [id, note] of model.plugs) {
    const { role, open } = note;
    if (world.host.devices.has(id) || wasAdoptedUnrecorded(model, note)) continue;
    const isPassedOn = open === model.plugs.get(model.plugged.get(role)?.id)?.open;
    model.require(
      (open.size === 0 || isPassedOn) && !world.host.taken.has(id),
      `something was never undone for an unplugged ${role}`,
    );
  }
  // A device that an unknown VM has is polled for.
  const isWaiting = model.vms.some((vm) => !model.policy.vms.includes(vm.name) && vm.holds().length > 0);
  model.require(timers === 0 || isWaiting, "a timer is still running");
  model.require(!world.log.lines.some((line) => line.includes("Cannot handle")), "the broker threw");
}

/** A device that a VM has already is secured even when that cannot be written down, so a crash forgets it. */
function wasAdoptedUnrecorded(model, note) {
  return model.lostJournalWrites && (note.wasOwn || note.wasRestored);
}

function checkDevice(model, view) {
  const { device, state, target } = view;
  const { host } = model.world;
  const note = model.plugs.get(device.id);
  const { role, open } = note;
  const holders = model.holdersOf(device).map(({ name }) => name);
  const says = `the ${role} is ${state} (${view.reason}), and in [${holders}]`;
  const isHeld = holders.length > 0;
  // The daemon cannot know what a VM has that is not in its config.
  const isUnknown = (name) => !model.policy.vms.includes(name) && (note.wasOwn || note.wasRestored);
  if (holders.some(isUnknown) || model.relativesOf(device).some((other) => model.ownerOf(other))) return;

  model.require(String(holders) === (view.vm ?? "") && isHeld === (state === "attached"), `misreported: ${says}`);
  if (wasAdoptedUnrecorded(model, note)) return;
  model.require(isHeld || !open.has("add"), `remove never ran: ${says}`);
  model.require(isHeld || device.kind === "pci" || !host.taken.has(device.id), `never released: ${says}`);
  model.require(host.taken.has(device.id) || open.size === 0, `unprepare never ran: ${says}`);
  if (device.kind === "usb" && host.isOnHost(device) && !isHeld && !note.lostDriversElsewhere) {
    model.require(host.hasDriver(device), `it is with the host, but has no driver: ${says}`);
  }
  if (model.ownerOf(device)) return;
  if (isHeld) {
    model.require(!host.hasDriver(device), `a host driver has it: ${says}`);
    const mustBeSealed = device.kind === "usb" && model.policy.guarded;
    model.require(!mustBeSealed || host.sealed.has(device.id), `a host driver could bind to it: ${says}`);
    const group = device.kind === "pci" ? [device, ...model.relativesOf(device)] : [device];
    model.require(!group.some((member) => host.isOnHost(member)), `still on the host: ${says}`);
  }
  if (model.isProtected(device)) return model.require(host.isOnHost(device) && !isHeld, `protected, yet ${says}`);

  if (checkReserved(model, view, holders, says)) return;
  if (model.isWritableInVm(device)) return checkWritable(model, view, holders[0], says);
  if (model.isKeptOutBySleep(device)) return model.require(!isHeld, `the host sleeps, yet ${says}`);

  const allowed = model.policy[role];
  if (!allowed) return checkUnruled(model, view, holders, says);
  const detached = model.detached.get(role) ?? false;
  model.require(detached === "unknown" || detached === view.detached, `detached is ${view.detached}: ${says}`);
  if (model.policy.guarded && device.kind === "usb") {
    const mayUseHost = model.permissions.mayUseHost(model.policy, device);
    model.require(!host.isOnHost(device) || mayUseHost, `a host driver has it: ${says}`);
  }
  const running = allowed.filter((name) => model.world.vm(name).running);
  if (model.policy.desktop && running.length === 0) {
    const isHostsOwn = device.kind === "pci" || !model.policy.guarded || model.policy.hostAllow.includes(role);
    const isKeptOut = device.kind === "usb" && ["detached", "suspended", "blocked"].includes(state);
    model.require(!isHostsOwn || isKeptOut || host.isOnHost(device), `none of its VMs runs: ${says}`);
  }

  const isOverlapped = device.kind === "block" && model.relativesOf(device).some((other) => model.holdersOf(other)[0]);
  // If no daemon saw the VM stop, its suspension ends only when it starts again.
  const mayBeSuspended = note.suspendedIn !== "an earlier run" || !model.world.vm(target).running;
  const isExcused =
    view.detached ||
    isOverlapped ||
    (state === "suspended" && note.suspended && mayBeSuspended) ||
    (state === "failed" && note.losses >= MAX_LOSSES) ||
    // A card with returnToHost is taken from the host only once, since each try would restart the desktop.
    (state === "failed" && device.kind === "pci" && model.policy.desktop && model.hadFailingTakes) ||
    (state === "choosing" && allowed.length > 1 && !note.chosen) ||
    (["host", "blocked"].includes(state) && note.leftAlone);
  if (isExcused) return model.require(!isHeld, `it should be out: ${says}`);
  if (model.policy.desktop && device.kind === "usb") {
    return model.require(isHeld === running.length > 0, `it should be in one of [${running}]: ${says}`);
  }
  const wanted = allowed.includes(note.chosen) ? note.chosen : target;
  const expected = allowed.includes(wanted) && (model.world.vm(wanted).running ? wanted : "");
  model.require(String(holders) === expected, `it should be in [${expected}]: ${says}`);
}

/** Storage that a guest can write to stays, whatever the rules say by now, until a request names it. */
function checkWritable(model, { device, reason, detached }, holder, says) {
  const { role, chosen } = model.plugs.get(device.id);
  model.require(!detached && model.detached.get(role) !== true, `it was detached: ${says}`);
  // With chooseVm: running, a stick goes on to another VM when the chosen one stops.
  const mayHaveMovedOn = model.policy.desktop && device.kind === "usb";
  model.require(mayHaveMovedOn || holder === (chosen ?? holder), `it should be in [${chosen}]: ${says}`);
  model.require(!model.isAsleep || model.skipOnSuspend(device) !== false, `the host sleeps, yet ${says}`);
  const isOutdated =
    !model.permissions.mayEnter(model.policy, device, holder) || (device.kind === "block" && model.policy.readOnly);
  model.require(!isOutdated || /stay|until/.test(reason), `the reason does not say that it stays: ${says}`);
}

function checkUnruled(model, view, holders, says) {
  const { device } = view;
  const { host } = model.world;
  const { permissions, policy } = model;
  model.require(
    holders.every((name) => permissions.mayEnter(policy, device, name)),
    `no rule or answer puts it there: ${says}`,
  );
  if (device.kind === "usb") checkLoan(model, view, holders, says);
  if (device.kind === "usb" && view.verdict.to === "vm") return;
  if (policy.guarded && device.kind === "usb") {
    const role = model.roleOf(device);
    const isWanted = policy.hostAllow.includes(role) && !policy.hostDeny.includes(role);
    model.require(!isWanted || host.isOnHost(device), `hostAllow lets it in: ${says}`);
    return model.require(!host.isOnHost(device) || permissions.mayUseHost(policy, device), `nobody allows it: ${says}`);
  }
  const comesAlong = device.kind === "pci" && model.policy.card;
  model.require(comesAlong || host.isOnHost(device), `it should be with the host: ${says}`);
}

/** The last request that succeeded still holds. */
function checkLoan(model, { device, state, detached }, holders, says) {
  const { role, lentTo, givenBack, suspended, losses } = model.plugs.get(device.id);
  if (model.lostJournalWrites || model.policy.hostDeny.includes(role)) return;
  model.require(!givenBack || model.policy.guarded || model.world.host.isOnHost(device), `it was given back: ${says}`);
  const isExcused = detached || (state === "suspended" && suspended) || (state === "failed" && losses >= MAX_LOSSES);
  if (!model.policy.vms.includes(lentTo) || isExcused) return;
  const expected = model.world.vm(lentTo).running ? lentTo : "";
  model.require(String(holders) === expected, `it was lent to ${lentTo}: ${says}`);
}
