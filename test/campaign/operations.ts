import fc from "fast-check";
import { Failure } from "../../src/common/failure.ts";
import { ALL_ROLES, HARDWARE, POLICIES, ROLES, VM_NAMES } from "./setting.ts";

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
  startVm: [4, [vm], ({ world }, name) => world.vm(name).start()],
  stopVm: [2, [vm], ({ world }, name) => world.vm(name).stop()],
  freezeVm: [2, [vm], ({ world }, name) => world.vm(name).freeze()],
  thawVm: [2, [vm], ({ world }, name) => world.vm(name).thaw()],
  attach: [4, [role, fc.option(vm)], attach],
  detach: [4, [role], (run, name) => takeOut(run, name, "detach")],
  release: [1, [], (run) => takeOut(run, "card", "release")],
  suspend: [1, [], suspend],
  resume: [1, [], resume],
  reserve: [1, [vm], (run, name) => run.request((control) => control.reserve(name))],
  answer: [2, [pick(["allow", "block"]), fc.boolean(), fc.option(vm, { freq: 2 })], answer],
  reload: [3, [fc.nat(POLICIES.length - 1)], (run, index) => run.reload(index)],
  loseEvents: [1, [], ({ world }) => Object.assign(world.host, { deaf: true })],
  rescan: [2, [], ({ world }) => Object.assign(world.host, { deaf: false }).report()],
  crash: [1, [], ({ world }) => world.close()],
  restart: [3, [fc.boolean()], (run, attachConnected) => run.restart(attachConnected)],
  mount: [2, [role], mount],
  unmount: [1, [role], unmount],
  fault: [2, [pick(["refuse", "notReady", "stubborn", "full", "take", "hook"]), vm, role], fault],
};

/** Mostly too short for the daemon to finish what it is doing. */
const pauseMs = pick([0, 0, 1, 3, 10, 30, 300, 6000]);

export const operation = fc.oneof(
  ...Object.entries(OPERATIONS).map(([name, [weight, args]]) => ({
    weight,
    arbitrary: fc.tuple(fc.constant(name), pauseMs, ...args),
  })),
);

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
    model.plugs.set(device.id, { role: shown, open: new Set(), requests: 0, pending: 0 });
    world.plug(device);
  }
  Object.assign(world.host, { deaf }).report();
}

function unplug({ world, model, places }, name) {
  if (!places.delete(name)) return;
  for (const shown of ROLES[name] ?? [name]) {
    const device = model.plugged.get(shown);
    model.plugged.delete(shown);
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

function attach(run, name, target) {
  const { model } = run;
  const group = listed(run, name);
  const notes = group.map((device) => {
    const note = model.plugs.get(device.id);
    const before = note.pending++ > 0 ? "unknown" : model.detached.get(note.role);
    if (model.detached.has(note.role)) model.detached.set(note.role, "unknown");
    note.chosen = undefined;
    return { note, before, ticket: run.claim(note.role) };
  });
  // A stick that is not there cannot be told from its twin.
  if (model.detached.has(TWIN_OF[name]) && listed(run, TWIN_OF[name]).length === 0) {
    model.detached.set(TWIN_OF[name], "unknown");
  }
  if (group.length === 0) return;
  run.request(
    (control) => control.attach(group[0].id, target),
    (failure) => {
      for (const { note, before, ticket } of notes) {
        note.pending--;
        if (!ticket()) continue;
        if (!failure) Object.assign(note, { chosen: target, suspended: false, leftAlone: false });
        if (!failure) model.detached.delete(note.role);
        else if (before === true && failure.code !== "superseded") model.detached.set(note.role, true);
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
    return run.claim(model.roleOf(device));
  });
  const twin = TWIN_OF[name];
  if (twin && !model.detached.has(twin) && listed(run, twin).length === 0) model.detached.set(twin, "unknown");
  run.request(
    (control) => control[action](group[0].id),
    (failure) => {
      const isOut = model.holdersOf(group[0]).length === 0;
      model.require(failure || !tickets[0]() || isOut, `${action} said ok while a VM had the ${name}`);
    },
  );
}

function suspend(run) {
  for (const note of run.model.plugs.values()) note.suspended = true;
  run.request((control) => control.suspend(control.devices().map(({ device }) => device.id)));
}

function resume(run) {
  run.request((control) => control.resume(control.devices().map(({ device }) => device.id)));
}

function answer(run, verdict, permanent, target) {
  const { world, model } = run;
  const [prompt] = run.isServing ? world.control.prompts() : [];
  if (!prompt) return;
  const name = model.roleOf(prompt.device);
  if (verdict === "allow") model.answered.set(name, new Set([...(model.answered.get(name) ?? []), target ?? "host"]));
  if (verdict === "allow" && target && model.detached.has(name)) model.detached.set(name, "unknown");
  run.claim(name);
  run.request((control) => control.respond(prompt.nonce, { verdict, scope: "device", permanent, vm: target }));
}

function mount({ world, model }, name) {
  const device = model.plugged.get(name);
  if (!device || [device, ...model.relativesOf(device)].some((member) => !world.host.isOnHost(member))) return;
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
  if (kind === "hook") run.failingHooks++;
}
