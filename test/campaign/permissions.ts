const DROPOUT_MS = 5000;
const WAKING_MS = 30_000;

/** Where the rules and the user's answers let a device go, worked out without the real policy. */
export class Permissions {
  #model;
  /** By role: the places that permanent answers have named, "host" or a VM. */
  #always = new Map();
  /** By device id: the places that one-off answers have named. */
  #once = new Map();
  /** `{ role, ids, vm, permanent }`, for each loan that has not been refused. `ids` are the plugs that it covers. */
  #loans = new Set();
  /** The roles that were given back to the host. That is remembered through a replug. */
  #released = new Set();
  /** By USB port: the device that the daemon last saw leave it, and when. */
  #lastUnplugs = new Map();
  #wokeAt = Number.NEGATIVE_INFINITY;

  constructor(model) {
    this.#model = model;
  }

  mayEnter(policy, device, vm) {
    const allowed = policy[this.#model.roleOf(device)];
    if (allowed) return allowed.includes(vm);
    return this.#isLent(policy, device, vm) || (policy.guarded && this.#isAnswered(policy, device, vm));
  }

  mayUseHost(policy, device) {
    const role = this.#model.roleOf(device);
    if (!policy.guarded) return true;
    const isForVmsOnly = policy[role] && !policy.desktop && !this.#released.has(role);
    if (isForVmsOnly || policy.hostDeny.includes(role)) return false;
    return policy.hostAllow.includes(role) || this.#isAnswered(policy, device, "host");
  }

  /** What is connected when authorization begins is remembered as allowed, unless a rule covers it. */
  noteGuard() {
    const { policy, plugged, world } = this.#model;
    if (!policy.tolerant) return;
    // The daemon may not have heard of an unplug yet.
    for (const device of [...plugged.values(), ...world.control.devices().map((view) => view.device)]) {
      const role = this.#model.roleOf(device);
      const isCovered = policy[role] || [...policy.hostAllow, ...policy.hostDeny].includes(role);
      if (!isCovered) this.noteAnswer(device, { verdict: "allow", permanent: true, place: "host" });
    }
  }

  noteWake() {
    this.#wokeAt = Date.now();
  }

  noteAnswer(device, { verdict, permanent, place }) {
    if (verdict !== "allow") return;
    const [table, key] = permanent ? [this.#always, this.#model.roleOf(device)] : [this.#once, device.id];
    table.set(key, [...(table.get(key) ?? []), place]);
  }

  /** The result takes the loan back. */
  noteLoan(device, vm, permanent) {
    const loan = { role: this.#model.roleOf(device), ids: new Set([device.id]), vm, permanent };
    this.#loans.add(loan);
    return () => this.#loans.delete(loan);
  }

  /** A release allows nothing by itself. */
  noteRelease(device) {
    this.#released.add(this.#model.roleOf(device));
  }

  /** A one-off answer passes to the same kind of device in the same port, if it is back at once or the host slept. */
  noteEvent({ type, device }) {
    if (type === "disconnected") this.#lastUnplugs.set(device.sysName, { device, at: Date.now() });
    const last = type === "connected" && this.#lastUnplugs.get(device.sysName);
    if (!last || this.#model.roleOf(last.device) !== this.#model.roleOf(device)) return;
    const hasSlept = this.#model.isAsleep || Date.now() - this.#wokeAt < 2 * WAKING_MS;
    if (Date.now() - last.at >= (hasSlept ? WAKING_MS : DROPOUT_MS)) return;
    this.#once.set(device.id, this.#once.get(last.device.id));
    if (hasSlept) for (const { ids } of this.#loans) if (ids.has(last.device.id)) ids.add(device.id);
  }

  #isLent(policy, device, vm) {
    const role = this.#model.roleOf(device);
    const covers = (loan) => loan.vm === vm && (loan.permanent ? loan.role === role : loan.ids.has(device.id));
    return !policy.hostDeny.includes(role) && [...this.#loans].some(covers);
  }

  #isAnswered(policy, device, place) {
    const role = this.#model.roleOf(device);
    const places = [...(this.#always.get(role) ?? []), ...(this.#once.get(device.id) ?? [])];
    return !policy.hostDeny.includes(role) && !policy.hostAllow.includes(role) && places.includes(place);
  }
}
