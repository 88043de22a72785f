// Jobs that reserve USB devices. What each holds is known only from what the daemon tells it.
import fc from "fast-check";
import { Failure } from "../../src/common/failure.ts";
import { USB_TAG, VM_NAMES } from "./setting.ts";

const wanted = fc.option(fc.constantFrom("keyboard", "camera", "stick", "twin", "stranger"), { freq: 2 });

export const RESERVATION_OPERATIONS = {
  startJob: [4, [wanted, fc.constantFrom(...VM_NAMES)], startJob],
  finishJob: [1, [fc.nat(3)], (run, index) => endJob(run, index, false)],
  killJob: [2, [fc.nat(3)], (run, index) => endJob(run, index, true)],
};

export class Jobs {
  /** `{ vm, role, key, socket, state, isContested }`, in the order of their requests. */
  live = [];
  /** The sockets that were ever reserved, also for a job that did not live to hear of it. */
  usedSockets = new Set();
  #model;

  constructor(model) {
    this.#model = model;
  }

  holderOf({ kind, socket }) {
    return kind === "usb" ? this.live.find((job) => job.socket === socket) : undefined;
  }

  /** The end of a job may have taken it out of its VM. */
  mayBeReturned(device) {
    return device.kind === "usb" && this.usedSockets.has(device.socket) && !this.holderOf(device);
  }

  noteEvent({ type, view }) {
    if (type === "device_state" && view.reservation) this.usedSockets.add(view.device.socket);
  }

  /** A detach of a reserved device is its holder's, and so ends with the reservation. */
  noteDetach(device, roles) {
    const job = this.holderOf(device);
    if (job) job.detached = [...(job.detached ?? []), ...roles];
    else this.#doubtDetaches(roles);
  }

  #doubtDetaches(roles) {
    const { detached } = this.#model;
    for (const role of roles) if (detached.has(role)) detached.set(role, "unknown");
  }

  /** As each client does once a daemon serves again. */
  reconnect() {
    for (const job of this.live) this.connect(job);
  }

  connect(job) {
    try {
      job.hangUp = this.#model.world.control.keepReservation(job.key, (news) => this.#hear(job, news));
    } catch (error) {
      // One that still waits is ended if its turn cannot be written down.
      const isExpected = job.isContested || (!job.socket && this.#model.lostJournalWrites);
      this.#model.require(isExpected, `a job lost its reservation: ${error.message}`);
      this.end(job);
    }
  }

  end(job) {
    const { plugged, plugs } = this.#model;
    const device = [...plugged.values()].find((one) => this.holderOf(one) === job);
    if (device && job.state === "attached" && device.id === job.id && !job.isContested) {
      plugs.get(device.id).isReturned = this.#model.world.isRunning && !plugs.get(device.id).pending;
    }
    this.#doubtDetaches(job.detached ?? []);
    this.live = this.live.filter((other) => other !== job);
  }

  checkOffer(vm, device) {
    const job = this.holderOf(device);
    const isRight = !job || job.isContested || job.vm === vm.name;
    this.#model.require(isRight, `the ${this.#model.roleOf(device)} of a job in ${job?.vm} was offered to ${vm.name}`);
  }

  #hear(job, { state, reason, device }) {
    const model = this.#model;
    if (state === "ended") {
      const isExpected = !this.live.includes(job) || job.isContested || (!job.socket && model.lostJournalWrites);
      model.require(isExpected, `a job lost its reservation: ${reason}`);
      return this.end(job);
    }
    Object.assign(job, { state, id: device?.id });
    model.require(state !== "waiting" || !job.socket, "a job lost its reservation, and waits again");
    if (!device) return;
    Object.assign(model.plugs.get(device.id), { chosen: undefined, isReturned: false });
    if (job.socket) return model.require(job.socket === device.socket, "a job was given a second socket");
    model.require(!this.holderOf(device), `two jobs have the ${model.roleOf(device)}`);
    const isAhead = (other) => other.state === "waiting" && !other.role && other.vm === job.vm;
    model.require(job.role || !this.live.slice(0, this.live.indexOf(job)).some(isAhead), "a job jumped the queue");
    job.socket = device.socket;
    this.usedSockets.add(device.socket);
  }
}

/** For the device with this role, or else for any with the tag. */
function startJob({ world, model, isServing }, role, vm) {
  if (!isServing) return;
  const { device } = world.control.devices().find((view) => model.roleOf(view.device) === role) ?? {};
  if (role && !device) return;
  const job = { role, vm };
  // Like an attach, it ends a detach. A stick cannot always be told from its twin.
  for (const name of role === "stick" || role === "twin" ? ["stick", "twin"] : [role]) {
    if (model.detached.has(name)) model.detached.set(name, "unknown");
  }
  try {
    job.key = world.control.reserveDevice({ wants: device ?? { tag: USB_TAG }, vm, holder: "a job" });
  } catch (error) {
    return model.require(error instanceof Failure && error.code !== "internal", error.stack);
  }
  model.jobs.live.push(job);
  model.jobs.connect(job);
}

function endJob(run, index, isKilled) {
  const { jobs } = run.model;
  const job = jobs.live[index % jobs.live.length];
  if (!job) return;
  jobs.end(job);
  if (isKilled) job.hangUp?.();
  else run.request((control) => control.endReservation(job.key));
}

/** For a device that a rule gives to VMs. True if reservations say all there is to say about its place. */
export function checkReserved(model, view, holders, says) {
  const { device, state, reservation } = view;
  const { jobs, policy, world } = model;
  const note = model.plugs.get(device.id);
  const allowed = policy[note.role] ?? [];
  const job = jobs.holderOf(device);
  model.require(
    (reservation?.vm ?? null) === (job?.vm ?? null),
    `its job is in ${job?.vm}, not ${reservation?.vm}: ${says}`,
  );
  const mayStayElsewhere = model.isWritableInVm(device) && (job?.isContested || note.wasRestored);
  if (job) {
    model.require(world.control.reservationRefusal(device.id), `others may take it from its job: ${says}`);
    model.require(mayStayElsewhere || holders.every((name) => name === job.vm), `its job is in ${job.vm}: ${says}`);
    model.require((job.state === "attached") === holders.includes(job.vm), `its job heard "${job.state}": ${says}`);
    const isDue = allowed.includes(job.vm) && world.vm(job.vm).running && !model.isProtected(device);
    const isExcused = view.detached || ["suspended", "failed"].includes(state) || holders.length > 0;
    model.require(!isDue || isExcused, `it should be with its job in ${job.vm}: ${says}`);
    return true;
  }

  const wasAskedFor = [...model.plugs.values()].some(({ role, wasRequested }) => role === note.role && wasRequested);
  const isPooled = policy.pool && allowed.length > 1 && device.kind === "usb";
  const mustBeOut =
    (note.isReturned && allowed.length > 1) || (isPooled && !wasAskedFor && !model.isWritableInVm(device));
  model.require(!mustBeOut || model.lostJournalWrites || holders.length === 0, `no job has it any more: ${says}`);
  const isIdle = device.kind === "usb" && state === "choosing" && !wasAskedFor && !model.isAsleep;
  const waiter = jobs.live.find(
    ({ role, vm, socket }) => !role && !socket && allowed.includes(vm) && world.vm(vm).running,
  );
  model.require(!isIdle || !waiter, `a job in ${waiter?.vm} waits, although ${says}`);
  return state === "choosing" && (jobs.mayBeReturned(device) || (isPooled && model.lostJournalWrites));
}
