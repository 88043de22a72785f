import { Failure } from "../../src/common/failure.ts";

const STICKY = { usbfs: false, usbip: false, plain: false, vfio: true, pciback: true };

/** A machine in memory. It outlives the daemons that `connect` to it, as a real one does. */
export class FakeHost {
  devices = new Map();
  /** By device id: why the host must keep it. */
  protections = new Map();
  authorized = new Set();
  /** By device id: the hand-over that has it. */
  taken = new Map();
  guarded = false;
  resets = [];
  /** By device id: how many of its next takes fail. */
  failingTakes = new Map();
  /** While set, the daemon hears of nothing. */
  deaf = false;
  /** Called with each change that a daemon makes. */
  observe = (_change, _device, _option) => {};
  /** The same, but at the moment that the daemon asks for it. */
  onRequest = (_change, _device, _option) => {};
  #listener = null;
  #reported = new Set();

  plug(device) {
    this.devices.set(device.id, device);
    if (!this.guarded) this.authorized.add(device.id);
    this.report();
    return device;
  }

  unplug({ id }) {
    for (const table of [this.devices, this.authorized, this.protections]) table.delete(id);
    this.report();
  }

  protect({ id }, reason) {
    if (reason === null) this.protections.delete(id);
    else this.protections.set(id, reason);
    this.#listener?.usageChanged();
  }

  /** Whether a host driver can have it. */
  isOnHost({ id, kind }) {
    return !this.taken.has(id) && (kind !== "usb" || this.authorized.has(id));
  }

  /** Tells the daemon what it has not heard yet. Across ports, udev may report a plug before an earlier unplug. */
  report({ plugsFirst = false } = {}) {
    if (this.deaf || !this.#listener) return;
    if (plugsFirst) this.#reportPlugs();
    for (const id of this.#reported) {
      if (this.devices.has(id)) continue;
      this.#reported.delete(id);
      this.#listener.gone(id);
    }
    this.#reportPlugs();
  }

  #reportPlugs() {
    for (const device of this.devices.values()) {
      if (this.#reported.has(device.id)) continue;
      this.#reported.add(device.id);
      this.#listener.present(device);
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
      take: step("take", (device) => this.#take(device, name)),
      release: step("release", ({ id }) => {
        if (this.taken.delete(id) && this.guarded) this.authorized.delete(id);
      }),
    });
    return {
      start: async (listener) => {
        this.#listener = listener;
        this.#reported = new Set(this.devices.keys());
        return [...this.devices.values()];
      },
      isPresent: ({ id }) => this.devices.has(id),
      configure: async () => {},
      protection: ({ id }) => this.protections.get(id) ?? null,
      handovers: Object.fromEntries(Object.keys(STICKY).map((name) => [name, handover(name)])),
      usbGuard: {
        enable: () => {
          this.guarded = true;
        },
        check: () => null,
        watch: () => ({ close() {} }),
        restore: async () => {
          this.guarded = false;
          for (const id of this.devices.keys()) this.authorized.add(id);
        },
        isAuthorized: ({ id }) => this.authorized.has(id) && !this.taken.has(id),
        setAuthorized: step("authorize", ({ id }, on) => (on ? this.authorized.add(id) : this.authorized.delete(id))),
      },
      resetUsb: step("reset", ({ id }) => this.resets.push(id)),
      close: () => {
        isAlive = false;
        this.#listener = null;
      },
    };
  }

  #take({ id }, name) {
    this.taken.set(id, name);
    this.authorized.add(id);
    const failures = this.failingTakes.get(id) ?? 0;
    if (failures === 0) return;
    this.failingTakes.set(id, failures - 1);
    throw new Failure("host_error", "its driver does not let go");
  }
}
