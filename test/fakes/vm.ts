import { Failure } from "../../src/common/failure.ts";
import { MultiMap } from "../../src/common/multi-map.ts";

/** A hypervisor in memory. It outlives the daemons that `connect` to it. */
export class FakeVm {
  running = false;
  frozen = false;
  /** How long a call waits for a frozen VM. */
  timeoutMs = 200;
  capacity = Number.POSITIVE_INFINITY;
  /** The failures that its next attaches end in. */
  refusals = [];
  /** Its guest does not answer a request to unplug a PCI card. */
  stubborn = false;
  /** How long a detach waits for such a guest. */
  guestWaitMs = 0;
  /** Like crosvm, it neither unbinds a USB device's host drivers when it opens it, nor binds them again. */
  leavesDriversAlone = false;
  /** False until its guest has configured its USB devices. Until then it has them open without claiming them. */
  guestIsUp = true;
  /** See `Backend.absence`. */
  absence = undefined;
  /** Called with "attach" or "detach" just before the change. */
  observe = (_change, _device) => {};
  /** Called at the moment that a daemon asks for an attach. */
  onAttachRequest = (_device, _options) => {};
  /** How many devices each call of `attachUsbBatch` had. */
  batchSizes = [];
  #host;
  #process;
  #byHandle = new Map();
  #byDeviceId = new MultiMap();
  #watchers = new Set();
  #backlog = [];
  #handles = 0;
  #boots = 0;

  constructor(name, host) {
    this.name = name;
    this.#host = host;
    const has = (id) => this.#isPlugged(id) && this.#byDeviceId.get(id).some(({ closed }) => !closed);
    const claims = (id) => has(id) && this.guestIsUp && host.unbound.has(id);
    this.#process = host.addProcess({ program: name, has, claims });
  }

  #isPlugged = (id) => this.#host.devices.has(id);

  /** `{ handle, device, ours, options }` for each thing that it holds, dead ones too. */
  get entries() {
    return [...this.#byHandle.values()];
  }

  /** `devices` are on its command line. */
  start(devices = []) {
    if (this.running) return;
    this.running = true;
    for (const device of devices) this.#add(device, true);
    this.hint();
  }

  /** As if killed: its USB devices are left without drivers. */
  stop() {
    const held = this.holds();
    Object.assign(this, { running: false, frozen: false });
    for (const entry of this.entries) this.#remove(entry);
    this.#boots++;
    this.#drain();
    for (const id of held) this.#host.useChanged(id);
    this.hint();
  }

  /** As QEMU does when it loads a snapshot or a saved state: it closes its USB devices, and goes on listing them. */
  revert() {
    for (const entry of this.entries.filter(({ device, closed }) => device.kind === "usb" && !closed)) {
      entry.closed = true;
      this.#letGo(entry.device);
    }
  }

  /** Stops it. The result starts it again with the entries that it had, whatever has become of their devices. */
  save() {
    const { entries } = this;
    this.stop();
    return () => {
      if (this.running) return;
      this.running = true;
      for (const entry of entries) this.#insert({ ...entry, closed: entry.device.kind === "usb" });
      this.hint();
    };
  }

  freeze() {
    this.frozen = this.running;
  }

  /** Carries out what was sent meanwhile, even if the sender has given up. */
  thaw() {
    this.frozen = false;
    this.#drain();
  }

  /** As somebody else would, at the monitor. */
  addByHand(device) {
    this.#add(device, false);
    this.hint();
  }

  hint() {
    for (const changed of this.#watchers) changed();
  }

  /** The ids of the connected devices that it has. */
  holds() {
    return this.entries.flatMap(({ device, closed }) => (closed ? [] : device.id)).filter(this.#isPlugged);
  }

  /** The `Backend` of one daemon. */
  connect({ changed }, pace) {
    this.#watchers.add(changed);
    let listedBoot = this.#boots;
    const list = (present) => {
      listedBoot = this.#boots;
      return this.#list(present);
    };
    const call = async (work) => {
      await pace();
      const [outcome] = await Promise.allSettled([this.#execute(work)]);
      await pace();
      if (outcome.status === "rejected") throw outcome.reason;
      return outcome.value;
    };
    const attach = (device, options) => {
      this.onAttachRequest(device, options);
      return call(() => this.#attach(device, options));
    };
    const attachUsbBatch = async (requests) => {
      this.batchSizes.push(requests.length);
      const outcomes = await Promise.all(
        requests.map(({ device, options }) => attach(device, options).catch((e) => e)),
      );
      const noAnswer = outcomes.find(({ code }) => code === "vm_unresponsive");
      if (noAnswer) throw noAnswer;
      return outcomes;
    };
    const absence = () => this.absence;
    return {
      get absence() {
        return absence();
      },
      checkAttach: (devices) => this.#requireRoom(devices.length),
      list: (present) =>
        call(() => list(present)).catch((error) => (error.code === "vm_down" ? null : Promise.reject(error))),
      run: () => ({ id: String(listedBoot), owns: (pid) => pid === this.#process.pid }),
      attach,
      // As with crosvm, which takes one device at a time.
      ...(!this.leavesDriversAlone && { attachUsbBatch }),
      detach: (attachment, { waitForGuest = true } = {}) =>
        call(() => this.#detach(attachment)).catch(async (error) => {
          const waitMs = waitForGuest && error.code === "vm_refused" ? this.guestWaitMs : 0;
          if (waitMs > 0) await new Promise((resolve) => setTimeout(resolve, waitMs));
          throw error;
        }),
      close: () => this.#watchers.delete(changed),
    };
  }

  #execute(work) {
    const boot = this.#boots;
    return new Promise((resolve, reject) => {
      const carryOut = () => {
        try {
          if (!this.running || boot !== this.#boots) throw new Failure("vm_down", `${this.name} is not running`);
          resolve(work());
        } catch (error) {
          reject(error);
        }
      };
      if (!this.frozen) return carryOut();
      const timer = setTimeout(() => reject(new Failure("vm_unresponsive", "no reply in time")), this.timeoutMs);
      this.#backlog.push(() => {
        clearTimeout(timer);
        carryOut();
      });
    });
  }

  #drain() {
    for (const carryOut of this.#backlog.splice(0)) carryOut();
  }

  #add(device, ours, options = {}) {
    const entry = { handle: `entry-${++this.#handles}`, device, ours, options };
    this.#insert(entry);
    if (device.kind === "usb" && !this.leavesDriversAlone) this.#host.unbound.add(device.id);
    return entry;
  }

  #insert(entry) {
    this.#byHandle.set(entry.handle, entry);
    this.#byDeviceId.add(entry.device.id, entry);
  }

  #remove(entry) {
    this.#byHandle.delete(entry.handle);
    this.#byDeviceId.delete(entry.device.id, entry);
  }

  #letGo(device) {
    if (!this.leavesDriversAlone) this.#host.bindDriver(device);
    this.#host.useChanged(device.id);
  }

  #list(present) {
    const presentIds = new Set(present.map(({ id }) => id));
    return this.entries
      .map(({ handle, device, ours, options }) => {
        const isLive = this.#isPlugged(device.id) && presentIds.has(device.id);
        const writable = device.kind === "block" && !options.readOnly;
        return { handle, kind: device.kind, deviceId: isLive ? device.id : null, ours, writable };
      })
      .filter(({ deviceId, ours }) => ours || deviceId !== null);
  }

  #requireRoom(count) {
    if (this.#byHandle.size + count > this.capacity) throw new Failure("no_free_port", `${this.name} has no free port`);
  }

  #attach(device, options) {
    if (!this.#isPlugged(device.id)) throw new Failure("device_gone", "it was unplugged");
    if (this.refusals.length > 0) throw this.refusals.shift();
    this.#requireRoom(1);
    this.observe("attach", device);
    return { handle: this.#add(device, true, options).handle, kind: device.kind, deviceId: device.id, ours: true };
  }

  #detach({ handle }) {
    const entry = this.#byHandle.get(handle);
    if (!entry) return;
    if (this.stubborn && entry.device.kind === "pci") throw new Failure("vm_refused", "the guest has not let go");
    this.observe("detach", entry.device);
    this.#remove(entry);
    if (!entry.closed) this.#letGo(entry.device);
  }
}
