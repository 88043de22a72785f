import fc from "fast-check";
import { Failure } from "../../src/common/failure.ts";
import { LOAN_OPERATIONS } from "./loans.ts";
import { OUTSIDE_OPERATIONS } from "./outsiders.ts";
import { RESERVATION_OPERATIONS } from "./reservations.ts";
import { ALL_ROLES, HARDWARE, POLICIES, ROLES, VM_NAMES } from "./setting.ts";
import { SUSPEND_OPERATIONS } from "./suspensions.ts";

const pick = (values) => fc.constantFrom(...values);
const vm = pick(VM_NAMES);
const role = pick(ALL_ROLES);
const hardware = pick(Object.keys(HARDWARE));
const TWIN_OF = { stick: "twin", twin: "stick" };

/** Each has a weight, its arguments, and what it does to a run. None waits for the daemon. */
export const OPERATIONS = {
  plug: [8, [hardware, fc.nat(1)], plug],
  unplug: [3, [hardware], unplug],
  replug: [2, [hardware, fc.nat(1)], (run, name, place) => [unplug(run, name), plug(run, name, place)]],
  swap: [2, [pick(["keyboard", "camera", "stranger"])], swap],
  startVm: [4, [vm], ({ world }, name) => world.vm(name).start()],
  stopVm: [2, [vm], ({ world }, name) => world.vm(name).stop()],
  freezeVm: [2, [vm], ({ world }, name) => world.vm(name).freeze()],
  thawVm: [2, [vm], ({ world }, name) => world.vm(name).thaw()],
  attach: [4, [role, fc.option(vm)], attach],
  force: [1, [pick(["keyboard", "camera", "stick"]), vm], (run, name, target) => attach(run, name, target, true)],
  detach: [4, [role], (run, name) => takeOut(run, name, "detach")],
  release: [1, [], (run) => takeOut(run, "card", "release")],
  prepareStart: [1, [vm], prepareStart],
  answer: [2, [pick(["allow", "block"]), fc.boolean(), fc.option(vm, { freq: 2 })], answer],
  reload: [3, [fc.nat(POLICIES.length - 1)], (run, index) => run.reload(index)],
  loseEvents: [1, [], ({ world }) => Object.assign(world.host, { deaf: true })],
  rescan: [2, [], ({ world }) => Object.assign(world.host, { deaf: false }).report()],
  crash: [1, [], ({ world }) => world.close()],
  restart: [3, [fc.boolean()], (run, attachConnected) => run.restart(attachConnected)],
  mount: [2, [role], mount],
  unmount: [1, [role], unmount],
  fillRuntimeDir: [1, [fc.boolean()], fillRuntimeDir],
  ...SUSPEND_OPERATIONS,
  ...LOAN_OPERATIONS,
  ...RESERVATION_OPERATIONS,
  ...OUTSIDE_OPERATIONS,
  fault: [2, [pick(["refuse", "notReady", "stubborn", "full", "take", "hook"]), vm, role], fault],
};

/** Mostly too short for the daemon to finish what it is doing. */
const pauseMs = pick([0, 0, 1, 3, 10, 30, 300, 6000]);

/** Some faults need a run of related operations, which a draw from all of them seldom gives. */
export const THEMES = {
  all: Object.keys(OPERATIONS),
  approvals: ["replug", "unplug", "answer", "swap", "reload", "restart", "sleep", "wake", "suspend", "resume"],
  vms: ["plug", "startVm", "restartVm", "revertVm", "saveVm", "restoreVm", "suspend", "restart", "crash", "freezeVm"],
  hostUse: ["plug", "mount", "unmount", "startProgram", "quitProgram", "startVmWithOwn", "stopVm", "startVm", "reload"],
  loans: ["replug", "lend", "giveBack", "attach", "detach", "startVm", "stopVm", "restart", "reload", "sleep", "wake"],
  jobs: [
    "plug",
    "replug",
    "startJob",
    "finishJob",
    "killJob",
    "force",
    "attach",
    "restart",
    "crash",
    "reload",
    "thawVm",
    "freezeVm",
  ],
  sleep: ["replug", "mount", "unmount", "reload", "attach", "restart", "sleep", "wake", "suspend", "resume"],
};

export function operationOf(theme) {
  const choices = THEMES[theme].map((name) => {
    const [weight, args] = OPERATIONS[name];
    return { weight, arbitrary: fc.tuple(fc.constant(name), pauseMs, ...args) };
  });
  return fc.oneof(...choices);
}

/** Another device takes the place of the one in the port that several share. */
function swap(run, name) {
  for (const [other, place] of run.places) if (place === "1-1") unplug(run, other);
  plug(run, name, 0);
}

function plug({ world, model, places }, name, choice) {
  const { places: possible, make } = HARDWARE[name];
  const place = possible[choice % possible.length];
  if (places.has(name) || [...places.values()].includes(place)) return;
  places.set(name, place);
  const { deaf } = world.host;
  // The functions of a card are reported together.
  world.host.deaf = true;
  for (const [index, device] of make(place).entries()) {
    const shown = ROLES[name]?.[index] ?? name;
    model.plugged.set(shown, device);
    // A card that comes back while its hook runs keeps that hook's work, and stays suspended or left alone.
    const last = device.kind === "pci" && [...model.plugs.values()].findLast((note) => note.role === shown);
    const { open = new Set(), suspended, leftAlone } = last || {};
    model.plugs.set(device.id, { role: shown, open, suspended, leftAlone, pending: 0, losses: 0 });
    world.plug(device);
  }
  Object.assign(world.host, { deaf }).report();
}

function unplug(run, name) {
  const { world, model, places } = run;
  if (!places.delete(name)) return;
  for (const shown of ROLES[name] ?? [name]) {
    const device = model.plugged.get(shown);
    model.plugged.delete(shown);
    // To the daemon, this may look like a hook that resets its device.
    run.hadFaults ||= model.plugs.get(device.id).open.size > 0;
    world.unplug(device);
  }
}

/** The device and its IOMMU group, if the daemon lists it as meant for a VM. */
function listed(run, name) {
  const { world, model } = run;
  const views = run.isServing ? world.control.devices() : [];
  const view = views.find(({ device }) => model.roleOf(device) === name);
  if (view?.verdict.to !== "vm") return [];
  const mates = views.filter(
    ({ device }) => device !== view.device && device.kind === "pci" && view.device.kind === "pci",
  );
  return [view, ...mates].map(({ device }) => device);
}

/** The daemon lists it, and it is still plugged in. */
function isSeen(run, name) {
  return listed(run, name).some(({ id }) => run.world.host.devices.has(id));
}

function attach(run, name, target, isForced = false) {
  const { model } = run;
  const group = listed(run, name);
  const notes = group.map((device) => {
    const note = model.plugs.get(device.id);
    const before = note.pending++ > 0 ? "unknown" : model.detached.get(note.role);
    if (model.detached.has(note.role)) model.detached.set(note.role, "unknown");
    Object.assign(note, { chosen: undefined, wasRequested: true, staysOut: false, suspendedIn: undefined });
    Object.assign(note, { givenBack: false, mayLeave: true, isReturned: false });
    return { note, before, ticket: run.claim(note.role) };
  });
  // A stick that is not there cannot be told from its twin.
  if (model.detached.has(TWIN_OF[name]) && !isSeen(run, TWIN_OF[name])) {
    model.detached.set(TWIN_OF[name], "unknown");
  }
  if (group.length === 0) return;
  const { id } = group[0];
  const job = isForced && model.jobs.holderOf(group[0]);
  if (job) job.isContested = true;
  run.request(
    (control) =>
      job ? control.overrule(id, "an admin", () => control.attach(id, target)) : control.attach(id, target),
    (failure) => {
      for (const { note, before, ticket } of notes) {
        note.pending--;
        if (!ticket()) continue;
        if (!failure) Object.assign(note, { chosen: target, suspended: false, leftAlone: false, mayLeave: false });
        if (!failure) model.detached.delete(note.role);
        else if (before === true) model.detached.set(note.role, true);
      }
    },
  );
}

function takeOut(run, name, action) {
  const { model } = run;
  const group = listed(run, name);
  if (group.length === 0) return;
  const tickets = group.map((device) => {
    model.detached.set(model.roleOf(device), true);
    Object.assign(model.plugs.get(device.id), { wasRequested: true, givenBack: false, mayLeave: true });
    return run.claim(model.roleOf(device));
  });
  const twin = TWIN_OF[name];
  if (twin && !model.detached.has(twin) && !isSeen(run, twin)) model.detached.set(twin, "unknown");
  run.request(
    (control) => {
      if (control.device(group[0].id)?.reservation) model.jobs.noteDetach(group[0], [name, twin]);
      return control[action](group[0].id);
    },
    (failure) => {
      if (failure?.code === "protected") model.detached.set(name, "unknown");
      // A VM that has never answered, and that no rule names for the device, is not waited for.
      const isOut = model.holdersOf(group[0]).every((vm) => vm === model.ownerOf(group[0]) && vm.frozen);
      model.require(failure || !tickets[0]() || isOut, `${action} said ok while a VM had the ${name}`);
    },
  );
}

function prepareStart(run, name) {
  for (const note of run.model.plugs.values()) if (ROLES.card.includes(note.role)) note.staysOut = false;
  run.request((control) => control.prepareStart(name));
}

function fillRuntimeDir(run, isFull) {
  run.hadFaults = true;
  run.world.host.runtimeDirFull = isFull;
  if (isFull) Object.assign(run.model, { lostJournalWrites: true, hadFailingTakes: true });
}

function answer(run, verdict, permanent, target) {
  const { world, model } = run;
  const [prompt] = run.isServing ? world.control.prompts() : [];
  if (!prompt) return;
  const name = model.roleOf(prompt.device);
  model.permissions.noteAnswer(prompt.device, { verdict, permanent, place: target ?? "host" });
  const note = model.plugs.get(prompt.device.id);
  Object.assign(note, { staysOut: false, lentTo: undefined, givenBack: false, mayLeave: true });
  if (verdict === "allow" && target && model.detached.has(name)) model.detached.set(name, "unknown");
  run.claim(name);
  run.request((control) => control.respond(prompt.nonce, { verdict, scope: "device", permanent, vm: target }));
}

function mount({ world, model }, name) {
  const device = model.plugged.get(name);
  const isAway = (member) => !world.host.isOnHost(member) || model.holdersOf(member).length > 0;
  if (!device || [device, ...model.relativesOf(device)].some(isAway)) return;
  world.host.protect(device, "it backs a mount");
}

function unmount({ world, model }, name) {
  const device = model.plugged.get(name);
  if (device) world.host.protect(device, null);
}

function fault(run, kind, vmName, name) {
  const { world, model } = run;
  run.hadFaults = true;
  if (kind === "refuse") world.vm(vmName).refusals.push(new Failure("vm_refused", "it is busy"));
  if (kind === "notReady") world.vm(vmName).refusals.push(new Failure("vm_not_ready", "it is booting"));
  if (kind === "stubborn") world.vm(vmName).stubborn = true;
  if (kind === "full") world.vm(vmName).capacity = 1;
  if (kind === "take" && model.plugged.has(name)) world.host.failingTakes.set(model.plugged.get(name).id, 2);
  if (kind === "take") model.hadFailingTakes = true;
  if (kind === "hook") run.failingHooks++;
}
