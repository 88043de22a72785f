import FakeTimers from "@sinonjs/fake-timers";
import fc from "fast-check";
import { Failure } from "../../src/common/failure.ts";
import { createWorld, toConfig } from "../fakes/world.ts";
import { checkAtRest } from "./at-rest.ts";
import { Model } from "./model.ts";
import { OPERATIONS, operationOf, THEMES } from "./operations.ts";
import { configFor, POLICIES, VM_NAMES } from "./setting.ts";

const MAX_OPERATIONS = 40;
const MAX_CALLS = 5000;
/** Longer than a prompt, and than every back-off. */
const QUIET_MS = 90_000;
const VM_NEWS = /Vm|^restart$|^reload$/;
const KEEP_SUSPENSIONS = ["restart", "freezeVm", "thawVm", "revertVm"];

const sequenceOf = (theme) =>
  fc.record({
    policy: fc.nat(POLICIES.length - 1),
    /** How long the outside calls take, in turn. */
    delaysMs: fc.array(fc.constantFrom(0, 0, 1, 4, 15), { minLength: 1, maxLength: 7 }),
    operations: fc.array(operationOf(theme), { maxLength: MAX_OPERATIONS, size: "max" }),
  });

/** Most sequences draw from every operation. */
const anySequence = fc.oneof(
  ...Object.keys(THEMES).map((theme) => ({ weight: theme === "all" ? 7 : 1, arbitrary: sequenceOf(theme) })),
);

/** Runs the real broker through random sequences on a clock of its own. The result is fast-check's. */
export async function runCampaign({ theme, ...parameters }) {
  const configs = await Promise.all(POLICIES.map((policy) => toConfig(configFor(policy))));
  const clock = FakeTimers.install({ toFake: ["setTimeout", "clearTimeout", "Date", "hrtime"] });
  let operations = 0;
  try {
    const property = fc.asyncProperty(theme ? sequenceOf(theme) : anySequence, (plan) => {
      operations += plan.operations.length;
      return new Run(configs, clock).play(plan);
    });
    const details = await fc.check(property, { ...parameters, unbiased: true });
    return { ...details, operations, report: fc.defaultReportMessage(details) };
  } finally {
    clock.uninstall();
  }
}

class Run {
  /** By hardware: where it is plugged in. */
  places = new Map();
  hadFaults = false;
  failingHooks = 0;
  openRequests = 0;
  /** By VM: what `outsiders.ts` needs to restore it. */
  saved = new Map();
  #tickets = new Map();
  #starts = 0;
  #isServing = true;
  /** The start in which a reload is under way: the daemon runs one at a time. */
  #reloading = null;

  constructor(configs, clock) {
    this.configs = configs;
    this.clock = clock;
  }

  async play({ policy, delaysMs, operations }) {
    await this.#begin(policy, delaysMs);
    try {
      for (const [name, pauseMs, ...args] of operations) {
        const [, , perform] = OPERATIONS[name];
        if (VM_NEWS.test(name)) this.#noteVmNews(name);
        await perform(this, ...args);
        if (VM_NEWS.test(name)) this.#noteVmNews(name);
        this.model.noteWhatMayLeave();
        await this.clock.tickAsync(pauseMs);
      }
      await this.#endFaults();
      if (this.model.isAsleep) await this.#checkAtRest();
      this.wake();
      await this.#checkAtRest();
    } finally {
      this.world.close();
      this.clock.reset();
    }
    const { violations } = this.model;
    if (violations.length > 0) throw new Error([...violations, "", ...this.world.log.lines].join("\n"));
  }

  /** As a client would: only to a daemon that serves, and any reply but a clear failure is a fault. */
  request(call, onReply = (_failure) => {}) {
    if (!this.isServing) return;
    const starts = this.#starts;
    this.openRequests++;
    const reply = (failure) => {
      if (!this.world.isRunning || starts !== this.#starts) return;
      this.openRequests--;
      this.model.require(!failure || (failure instanceof Failure && failure.code !== "internal"), failure?.stack);
      onReply(failure);
    };
    call(this.world.control).then(() => reply(null), reply);
  }

  get isServing() {
    return this.world.isRunning && this.#isServing;
  }

  /** The result tells whether this is still the last request about the role. */
  claim(role) {
    const ticket = {};
    this.#tickets.set(role, ticket);
    return () => this.#tickets.get(role) === ticket;
  }

  async reload(index) {
    if (this.world.isRunning && (!this.#isServing || this.#reloading === this.#starts)) return;
    const starts = this.#starts;
    this.#reloading = starts;
    for (const note of this.model.plugs.values()) note.isReturned = false;
    this.model.policies.push(POLICIES[index]);
    for (const note of this.model.plugs.values()) Object.assign(note, { chosen: undefined, suspendedIn: undefined });
    this.model.noteWhatMayLeave();
    this.world.reload(this.configs[index]).then(() => {
      if (starts === this.#starts) this.#reloading = null;
    });
    await this.clock.tickAsync(0);
    this.model.policies = [POLICIES[index]];
  }

  restart(attachConnected) {
    const starts = ++this.#starts;
    for (const note of this.model.plugs.values()) note.leftAlone = !attachConnected;
    this.#isServing = false;
    this.openRequests = 0;
    this.world.restart({ attachConnected }).then(() => {
      if (starts !== this.#starts) return;
      this.#isServing = true;
      if (this.isServing) this.model.jobs.reconnect();
      // The daemon asks logind at its start.
      if (this.model.isAsleep) void this.world.control.beforeSleep?.(4500);
      else this.wake();
    });
    return this.clock.tickAsync(0);
  }

  wake() {
    if (this.model.isAsleep) this.model.permissions.noteWake();
    this.model.isAsleep = false;
    this.request((control) => control.afterWake());
  }

  async #begin(policy, delaysMs) {
    let calls = -1;
    const pace = () => {
      if (calls > MAX_CALLS) return this.#runAway();
      const delayMs = calls < 0 ? 0 : delaysMs[calls++ % delaysMs.length];
      return delayMs > 0 && new Promise((resolve) => setTimeout(resolve, delayMs));
    };
    const before = (world) => {
      this.world = world;
      this.model = new Model(world, VM_NAMES);
      this.model.policies = [POLICIES[policy]];
      for (const name of VM_NAMES) world.vm(name).start();
      world.vm("c").leavesDriversAlone = true;
      world.control.subscribe((event) => this.model.permissions.noteEvent(event));
      world.control.subscribe((event) => this.model.jobs.noteEvent(event));
      world.hook = async (call) => {
        this.model.noteHook(call);
        if (this.failingHooks > 0 && this.failingHooks--) throw new Error("the hook failed");
      };
    };
    await createWorld(this.configs[policy], { pace, before });
    calls = 0;
  }

  #runAway() {
    this.model.require(false, "the broker never comes to rest");
    return new Promise(() => {});
  }

  /** A suspension ends with its VM's run, and a reload may give the device another VM. */
  #noteVmNews(operation) {
    this.model.vmNewsAt = Date.now();
    if (!KEEP_SUSPENSIONS.includes(operation)) for (const note of this.model.plugs.values()) note.staysOut = false;
  }

  async #endFaults() {
    const { world, model } = this;
    this.failingHooks = 0;
    world.host.runtimeDirFull = false;
    for (const note of model.plugs.values()) note.quitProgram?.();
    world.host.failingTakes.clear();
    Object.assign(world.host, { deaf: false }).report();
    for (const vm of model.vms) Object.assign(vm, { refusals: [], stubborn: false, capacity: Infinity }).thaw();
    if (!world.isRunning) await this.restart(true);
  }

  async #checkAtRest() {
    await this.clock.tickAsync(QUIET_MS);
    if (this.hadFaults) {
      // After a failure that retries cannot cure, the daemon rightly waits for news.
      for (const vm of this.model.vms) vm.hint();
      await this.clock.tickAsync(QUIET_MS);
    }
    checkAtRest(this.model, this.clock.countTimers());
  }
}
