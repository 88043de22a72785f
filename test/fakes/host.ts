import { Failure } from "../../src/common/failure.ts";
import { MultiMap } from "../../src/common/multi-map.ts";

const STICKY = { usbfs: false, usbip: false, plain: false, descriptor: false, vfio: true, pciback: true };

/** A machine in memory. It outlives the daemons that `connect` to it, as a real one does. */
export class FakeHost {
  devices = new Map();
  /** By device id: why the host must keep it. */
  protections = new Map();
  /** The same, for a use that only a probe finds. */
  hiddenUses = new Map();
  /** The ids of those that the host relies on, and gives up only for an exact name. */
  reliedOn = new Set();
  /** The id of each device that was probed. */
  probes = [];
  authorized = new Set();
  /** By device id: the hand-over that has it. */
  taken = new Map();
  guarded = false;
  /** The ids of the USB devices that no host driver can bind to, because they were taken while `guarded`. */
  sealed = new Set();
  /** No journal can be written. */
  runtimeDirFull = false;
  resets = [];
  /** By device id: how many of its next takes fail. */
  failingTakes = new Map();
  /** While set, the daemon hears of nothing. */
  deaf = false;
  /** The ids of the USB devices whose host drivers were unbound. As in Linux, they do not come back by themselves. */
  unbound = new Set();
  /** `{ pid, program, has(id), claims(id) }` for each VM and host program. */
  processes = new Set();
  /** False where the VMs are not modelled, so that the kernel can show nothing about them. */
  showsUse = true;
  /** Called with each change that a daemon makes. */
  observe = (_change, _device, _option) => {};
  /** The same, but at the moment that the daemon asks for it. */
  onRequest = (_change, _device, _option) => {};
  /** Called when the kernel begins to hold new USB devices back. */
  onGuard = () => {};
  /** Called at the `begin` and the `end` of a card's hand-over. */
  onEdge = (_edge, _device, _options) => {};
  #listener = null;
  #guardProblem = null;
  #guardChanged = () => {};
  #reported = new Set();
  /** The ids of the devices that came or went since the last report. */
  #unreported = new Set();
  #useWatches = new MultiMap();
  #awaitedDisks = new Set();
  #lastPid = 1000;

  plug(device) {
    this.devices.set(device.id, device);
    this.#unreported.add(device.id);
    if (!this.guarded) this.authorized.add(device.id);
    this.report();
    return device;
  }

  unplug({ id }) {
    for (const table of [this.devices, this.authorized, this.protections, this.unbound, this.sealed]) table.delete(id);
    this.#unreported.add(id);
    this.report();
  }

  protect({ id }, reason) {
    if (reason === null) this.protections.delete(id);
    else this.protections.set(id, reason);
    this.#listener?.usageChanged();
  }

  /** The host wakes from a sleep that logind did not announce. */
  wake() {
    this.#listener?.woke();
  }

  /** The kernel lets new USB devices in, and cannot be made to stop. */
  breakGuard(problem) {
    this.#guardProblem = problem;
    this.#guardChanged();
  }

  /** Whether a host driver can have it. */
  isOnHost({ id, kind }) {
    return !this.taken.has(id) && (kind !== "usb" || this.authorized.has(id));
  }

  addProcess(process) {
    const added = { pid: ++this.#lastPid, ...process };
    this.processes.add(added);
    return added;
  }

  /** A host program takes a USB device from its driver and claims it. The result ends that program. */
  claim({ id }, program = "adb") {
    const has = (other) => other === id;
    const process = this.addProcess({ program, has, claims: has });
    this.unbound.add(id);
    return () => {
      this.processes.delete(process);
      this.useChanged(id);
    };
  }

  /** The host's driver binds to a USB device, as after a reset, unless a process has claimed it. */
  bindDriver({ id }) {
    if (this.#isClaimed(id)) return;
    this.unbound.delete(id);
    this.useChanged(id);
  }

  /** Whether a host driver has the USB device or the card now. */
  hasDriver({ id, kind }) {
    if (kind === "pci") return !this.taken.has(id) && this.#openers(id).length === 0;
    const isSealed = this.taken.get(id) === "usbip" || this.sealed.has(id);
    return kind === "usb" && this.authorized.has(id) && !isSealed && !this.unbound.has(id);
  }

  /** A process has closed the device, or a driver has bound to it. */
  useChanged(id) {
    for (const watch of this.#useWatches.get(id)) watch.changed();
    // The real host polls a disk that waits for a program.
    if (this.#awaitedDisks.delete(id)) this.#listener?.usageChanged();
  }

  /** Says which process has this block device open, or its disk or partition, unless the daemon has lent that. */
  #openDiskOf({ kind, sysPath }) {
    if (kind !== "block" || !this.showsUse) return undefined;
    for (const other of this.devices.values()) {
      const overlaps = `${sysPath}/`.startsWith(`${other.sysPath}/`) || other.sysPath.startsWith(`${sysPath}/`);
      const [opener] = other.kind === "block" && overlaps && !this.taken.has(other.id) ? this.#openers(other.id) : [];
      if (!opener) continue;
      this.#awaitedDisks.add(other.id);
      return `${opener.program} has ${other.node} open`;
    }
    return undefined;
  }

  #openers(id) {
    return [...this.processes].filter((process) => process.has(id));
  }

  #isClaimed(id) {
    return this.#openers(id).some((process) => process.claims(id));
  }

  #inspect(device) {
    if (!this.showsUse) return { hostDriver: null, claimed: false, openers: () => null };
    return {
      hostDriver: this.hasDriver(device) ? "fake" : null,
      claimed: device.kind === "usb" && this.#isClaimed(device.id),
      openers: (pids) => this.#openers(device.id).filter(({ pid }) => pids?.includes(pid) ?? true),
    };
  }

  /** Tells the daemon what it has not heard yet. Across ports, udev may report a plug before an earlier unplug. */
  report({ plugsFirst = false } = {}) {
    if (this.deaf || !this.#listener) return;
    const ids = [...this.#unreported];
    this.#unreported.clear();
    if (plugsFirst) this.#reportPlugs(ids);
    for (const id of ids) if (!this.devices.has(id) && this.#reported.delete(id)) this.#listener.gone(id);
    this.#reportPlugs(ids);
  }

  #reportPlugs(ids) {
    for (const id of ids) {
      if (!this.devices.has(id) || this.#reported.has(id)) continue;
      this.#reported.add(id);
      this.#listener.present(this.devices.get(id));
    }
  }

  /** The `Host` of one daemon. `pace` is awaited around each slow step, and never returns to a dead daemon. */
  connect(pace) {
    let isAlive = true;
    const step = (change, work) => async (device, option) => {
      if (isAlive) this.onRequest(change, device, option);
      await pace();
      if (change !== "release" && !this.devices.has(device.id)) throw new Failure("device_gone", "it was unplugged");
      this.observe(change, device, option);
      work(device, option);
      await pace();
    };
    const handover = (name) => ({
      sticky: STICKY[name],
      ...(name === "vfio" && {
        begin: async (device, options) => this.onEdge("begin", device, options),
        end: async (device) => this.onEdge("end", device),
      }),
      take: step("take", (device) => this.#take(device, name)),
      release: step("release", ({ id }) => {
        this.sealed.delete(id);
        if (this.taken.delete(id) && this.guarded) this.authorized.delete(id);
        if (!this.#isClaimed(id)) this.unbound.delete(id);
      }),
    });
    return {
      start: async (listener) => {
        this.#listener = listener;
        this.#reported = new Set(this.devices.keys());
        this.#unreported.clear();
        return [...this.devices.values()];
      },
      isPresent: ({ id }) => this.devices.has(id),
      configure: async () => {},
      protection: (device, { probe = true, inVm = false, naming = "exact" } = {}) => {
        const { id } = device;
        if (probe) this.probes.push(id);
        if (this.reliedOn.has(id) && naming !== "exact" && !inVm) return "/etc/fstab names it";
        const open = inVm ? undefined : this.#openDiskOf(device);
        return this.protections.get(id) ?? open ?? ((probe && this.hiddenUses.get(id)) || null);
      },
      handovers: Object.fromEntries(Object.keys(STICKY).map((name) => [name, handover(name)])),
      usbGuard: {
        enable: () => {
          if (!this.guarded) this.onGuard();
          this.guarded = true;
        },
        check: () => this.#guardProblem,
        watch: (changed) => {
          this.#guardChanged = changed;
          return { close() {} };
        },
        restore: async () => {
          this.guarded = false;
          this.sealed.clear();
          for (const id of this.devices.keys()) this.authorized.add(id);
        },
        isAuthorized: ({ id }) => this.authorized.has(id) && !this.taken.has(id),
        setAuthorized: step("authorize", ({ id }, on) => {
          // Authorizing makes the interfaces anew, and drivers bind to them.
          if (on && !this.authorized.has(id)) this.unbound.delete(id);
          this.authorized[on ? "add" : "delete"](id);
        }),
      },
      inspect: (device) => this.#inspect(device),
      watchUse: ({ id }, changed) => {
        const watch = { changed };
        this.#useWatches.add(id, watch);
        return () => this.#useWatches.delete(id, watch);
      },
      bindUsbDrivers: step("bind", ({ id }) => this.#openers(id).length === 0 && this.unbound.delete(id)),
      unbindUsbDrivers: step("unbind", ({ id }) => this.unbound.add(id)),
      releaseKeys: async () => {},
      resetUsb: step("reset", ({ id }) => this.resets.push(id)),
      close: () => {
        isAlive = false;
        this.#listener = null;
      },
    };
  }

  #take({ id, kind }, name) {
    // Taking a disk is no more than a note in a journal.
    if (kind === "block" && this.runtimeDirFull) throw new Failure("state_error", "no space left in runtimeDir");
    this.taken.set(id, name);
    if (this.#awaitedDisks.delete(id)) this.#listener?.usageChanged();
    // A sealed device gets no drivers, and lifting the seal does not bind them.
    if (name === "usbfs" && this.guarded) for (const set of [this.sealed, this.unbound]) set.add(id);
    this.authorized.add(id);
    const failures = this.failingTakes.get(id) ?? 0;
    if (failures === 0) return;
    this.failingTakes.set(id, failures - 1);
    throw new Failure("host_error", "its driver does not let go");
  }
}
