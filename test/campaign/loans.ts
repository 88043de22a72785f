// The requests that lend a USB device without a rule, and that give one back to the host.
import fc from "fast-check";
import { VM_NAMES } from "./setting.ts";

const role = fc.constantFrom("keyboard", "camera", "stranger", "stranger");

export const LOAN_OPERATIONS = {
  lend: [3, [role, fc.constantFrom(...VM_NAMES), fc.boolean()], lend],
  giveBack: [2, [role], giveBack],
};

/** The daemon's view of the device, which may have been unplugged since. */
function listed({ world, model, isServing }, name) {
  return (isServing ? world.control.devices() : []).find(({ device }) => model.roleOf(device) === name);
}

function lend(run, name, vm, permanent) {
  const { model } = run;
  const view = listed(run, name);
  if (!view || model.policy[name]) return;
  const note = model.plugs.get(view.device.id);
  const withdraw = model.permissions.noteLoan(view.device, vm, permanent);
  const ticket = run.claim(name);
  if (model.detached.has(name)) model.detached.set(name, "unknown");
  Object.assign(note, { lentTo: undefined, givenBack: false, chosen: undefined, wasRequested: true });
  Object.assign(note, { staysOut: false, suspendedIn: undefined });
  run.request(
    (control) => control.lend(view.device.id, vm, permanent),
    (failure) => {
      if (failure) return withdraw();
      if (ticket()) note.lentTo = vm;
    },
  );
}

function giveBack(run, name) {
  const { model } = run;
  const view = listed(run, name);
  if (!view) return;
  const { device } = view;
  const note = model.plugs.get(device.id);
  const ticket = run.claim(name);
  model.permissions.noteRelease(device);
  if (model.policy[name] && !model.detached.has(name)) model.detached.set(name, "unknown");
  Object.assign(note, { lentTo: undefined, wasRequested: true, staysOut: false, suspendedIn: undefined });
  run.request(
    (control) => control.release(device.id),
    (failure) => {
      if (failure || !ticket()) return;
      const isOut = model.holdersOf(device).every((vm) => vm === model.ownerOf(device) && vm.frozen);
      model.require(isOut, `release said ok while a VM had the ${name}`);
      note.givenBack = true;
    },
  );
}
