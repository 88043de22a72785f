// The real broker on a host, hypervisors and a disk that exist in memory.
import { Broker } from "../../src/broker/broker.ts";
import { Failure } from "../../src/common/failure.ts";
import { parseConfig } from "../../src/config/load.ts";
import { CHOICES_FORMAT } from "../../src/state/choices-format.ts";
import { ANSWERS_FORMAT } from "../../src/state/saved-answers.ts";
import { FakeHost } from "./host.ts";
import { memoryJournals, memoryLog } from "./memory.ts";
import { FakeVm } from "./vm.ts";

export async function toConfig(object) {
  return object.policy ? object : (await parseConfig(JSON.stringify(object), "config.json")).config;
}

/**
 * VMs are down until they are started. Options: `openBackend` for a real back end, `attachConnected` (true),
 * `before(world)` to set the scene ahead of the first start, and `pace()`, awaited around each outside call.
 */
export async function createWorld(config, options = {}) {
  const world = new World(options);
  world.config = await toConfig(config);
  await options.before?.(world);
  await world.start();
  return world;
}

class World {
  host = new FakeHost();
  log = memoryLog();
  openJournal = memoryJournals();
  events = [];
  /** `{ program, vm, action, device }` for each hook that was run. */
  hookCalls = [];
  /** Stands in for every hook program. */
  hook = async (_call) => {};
  diskFull = false;
  /** The stored files' contents, by store. */
  files = {};
  #options;
  #vms = new Map();
  #broker = null;
  #listeners = new Set();

  constructor(options) {
    this.#options = options;
    this.host.showsUse = !options.openBackend;
    /** Follows restarts, and so do its subscriptions. */
    this.control = new Proxy(
      {},
      {
        get: (_, name) =>
          name === "subscribe" ? (listener) => this.#subscribe(listener) : this.#broker?.control[name],
      },
    );
  }

  get isRunning() {
    return this.#broker !== null;
  }

  vm(name) {
    if (!this.#vms.has(name)) this.#vms.set(name, new FakeVm(name, this.host));
    return this.#vms.get(name);
  }

  plug(device) {
    return this.host.plug(device);
  }

  unplug(device) {
    this.host.unplug(device);
  }

  view({ id }) {
    return this.control.devices().find(({ device }) => device.id === id);
  }

  async start({ attachConnected = this.#options.attachConnected ?? true } = {}) {
    const isAlive = () => this.#broker === broker;
    const pace = async () => {
      await this.#options.pace?.();
      // A promise shared between calls would keep every dead broker that waits for it in memory.
      if (!isAlive()) await new Promise(() => {});
    };
    const broker = new Broker({
      config: this.config,
      attachConnected,
      host: this.host.connect(pace),
      openBackend: this.#options.openBackend ?? (async (context) => this.vm(context.vm.name).connect(context, pace)),
      runHook: (hook, action, device) => this.#runHook({ ...hook, action, device }, pace),
      stores: {
        choices: this.#store("choices", CHOICES_FORMAT, isAlive),
        answers: this.#store("answers", ANSWERS_FORMAT, isAlive),
      },
      openJournal: (name) => this.#journal(name, isAlive),
      log: this.log,
    });
    this.#broker = broker;
    broker.control.subscribe((event) => {
      if (!isAlive()) return;
      this.events.push(event);
      for (const listener of this.#listeners) listener(event);
    });
    await broker.start();
  }

  /** Like `kill -9`: whatever the daemon was in the middle of is never finished. */
  close() {
    const broker = this.#broker;
    this.#broker = null;
    broker?.close();
  }

  async restart(options) {
    this.close();
    await this.start(options);
  }

  async reload(config) {
    this.config = await toConfig(config);
    return this.#broker?.configure(this.config);
  }

  /** As discovery does, when the hypervisor lists these VMs. Each is a name and an identity. */
  discover(identities) {
    const vms = Object.entries(identities).map(([name, identity]) => ({ name, type: "libvirt", identity }));
    this.config = { ...this.config, vms };
    this.#broker?.setVms(this.config);
  }

  #subscribe(listener) {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  async #runHook(call, pace) {
    await pace();
    this.hookCalls.push(call);
    const [outcome] = await Promise.allSettled([this.hook(call)]);
    await pace();
    if (outcome.status === "rejected") throw new Failure("hook_failed", outcome.reason.message);
  }

  #journal(name, isAlive) {
    const journal = this.openJournal(name);
    const write = (change) => {
      if (this.host.runtimeDirFull) throw new Failure("state_error", "no space left in runtimeDir");
      if (isAlive()) change();
    };
    return {
      ...journal,
      set: (key, value) => write(() => journal.set(key, value)),
      delete: (key) => journal.get(key) !== undefined && write(() => journal.delete(key)),
    };
  }

  #store(name, format, isAlive) {
    return {
      load: () => (this.files[name] ? format.decode(JSON.parse(this.files[name])) : format.empty()),
      save: (value) => {
        if (this.diskFull) throw new Failure("state_error", "no space left on device");
        if (isAlive()) this.files[name] = JSON.stringify(format.encode(value));
      },
    };
  }
}
