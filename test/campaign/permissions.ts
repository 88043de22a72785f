const DROPOUT_MS = 5000;
const WAKING_MS = 30_000;

/** Where the rules and the user's answers let a device go, worked out without the real policy. */
export class Permissions {
  #model;
  /** By role: the places that permanent answers have named, "host" or a VM. */
  #always = new Map();
  /** By device id: the places that one-off answers have named. */
  #once = new Map();
  /** By USB port: the device that the daemon last saw leave it, and when. */
  #lastUnplugs = new Map();
  /** The ids of the devices that had a host driver when authorization began, and that no rule has let in since. */
  #inUseBefore = new Set();
  #wokeAt = Number.NEGATIVE_INFINITY;

  constructor(model) {
    this.#model = model;
  }

  mayEnter(policy, device, vm) {
    return policy[this.#model.roleOf(device)]?.includes(vm) ?? (policy.guarded && this.#isAnswered(policy, device, vm));
  }

  mayUseHost(policy, device) {
    const role = this.#model.roleOf(device);
    if (!policy.guarded) return true;
    if (policy[role] || policy.hostDeny.includes(role)) return false;
    // Without its journal, a new daemon cannot know how a device got its driver.
    const isTolerated = policy.tolerant && (this.#inUseBefore.has(device.id) || this.#model.lostJournalWrites);
    return policy.hostAllow.includes(role) || isTolerated || this.#isAnswered(policy, device, "host");
  }

  notePlug({ id }) {
    if (!this.#model.world.host.guarded || !this.#model.policy.guarded) this.#inUseBefore.add(id);
  }

  notePolicy(policy) {
    if (!policy.guarded) for (const { id } of this.#model.plugged.values()) this.#inUseBefore.add(id);
  }

  noteWake() {
    this.#wokeAt = Date.now();
  }

  noteAnswer(device, { verdict, permanent, place }) {
    if (verdict !== "allow") return;
    const [table, key] = permanent ? [this.#always, this.#model.roleOf(device)] : [this.#once, device.id];
    table.set(key, [...(table.get(key) ?? []), place]);
  }

  /** A one-off answer passes to the same kind of device in the same port, if it is back at once or the host slept. */
  noteEvent({ type, device }) {
    if (type === "disconnected") this.#lastUnplugs.set(device.sysName, { device, at: Date.now() });
    const last = type === "connected" && this.#lastUnplugs.get(device.sysName);
    if (!last || this.#model.roleOf(last.device) !== this.#model.roleOf(device)) return;
    const hasSlept = this.#model.isAsleep || Date.now() - this.#wokeAt < 2 * WAKING_MS;
    if (Date.now() - last.at < (hasSlept ? WAKING_MS : DROPOUT_MS))
      this.#once.set(device.id, this.#once.get(last.device.id));
  }

  #isAnswered(policy, device, place) {
    const role = this.#model.roleOf(device);
    const places = [...(this.#always.get(role) ?? []), ...(this.#once.get(device.id) ?? [])];
    return !policy.hostDeny.includes(role) && !policy.hostAllow.includes(role) && places.includes(place);
  }
}
