// The host's sleep, and the requests that suspend and resume every device.
import fc from "fast-check";
import { NOTICE_MS } from "./outsiders.ts";

export const SUSPEND_OPERATIONS = {
  suspend: [1, [], suspend],
  resume: [1, [fc.constantFrom("host", "host", "guest")], resume],
  sleep: [2, [], sleep],
  wake: [1, [], (run) => run.wake()],
};

const everyId = (control) => control.devices().map(({ device }) => device.id);

function suspend(run) {
  const { model } = run;
  const { policy } = model;
  const ticket = run.claim("suspension");
  const holders = [...model.plugged.values()].map((device) => [device, model.holdersOf(device)[0]]);
  for (const note of model.plugs.values()) Object.assign(note, { suspended: true, suspendedIn: undefined });
  // Whatever may end the suspension before the reply comes replaces the ticket.
  const bound = surelySuspended(run).map(({ id }) => model.plugs.get(id));
  for (const note of bound) note.staysOut ||= ticket;
  model.noteWhatMayLeave();
  run.request(
    (control) => control.suspend(everyId(control)),
    (failure) => {
      for (const note of bound) if (note.staysOut === ticket) note.staysOut = !failure;
      if (failure || !ticket() || model.policy !== policy || run.world.host.runtimeDirFull) return;
      for (const [device, vm] of holders) {
        const hasLeft = vm && vm.name === run.world.view(device)?.target && !model.isWritableInVm(device);
        if (hasLeft) model.plugs.get(device.id).suspendedIn = vm;
      }
    },
  );
}

/** The devices that a suspend must keep out until a resume: those in a running VM, or out of it only for the sleep. */
function surelySuspended({ world, model, isServing, openRequests }) {
  // A request that is under way, or a VM's restart that the daemon has yet to see, may end the suspension.
  if (!isServing || openRequests > 0 || Date.now() - model.vmNewsAt < NOTICE_MS) return [];
  return world.control.devices().flatMap(({ device, state, target }) => {
    const isRunning = target !== null && world.vm(target).running && !world.vm(target).frozen;
    const isIn = state === "attached" || (state === "suspended" && model.isAsleep);
    const isExempt = model.skipOnSuspend(device) || model.plugs.get(device.id).wasOwn || model.isWritableInVm(device);
    return isRunning && isIn && !isExempt ? device : [];
  });
}

/** A confined guest cannot end what the host began. */
function resume(run, by) {
  if (by === "host") for (const note of run.model.plugs.values()) note.staysOut = false;
  run.request((control) => control.resume(everyId(control), by));
}

function sleep({ world, model, isServing }) {
  if (!isServing || model.isAsleep) return;
  Object.assign(model, { isAsleep: true, isSleepUnsaved: world.host.runtimeDirFull });
  model.noteWhatMayLeave();
  void world.control.beforeSleep(4500);
}
