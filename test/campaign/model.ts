import { HOOKED_ROLES } from "./setting.ts";

const UNDOES = { remove: "add", unprepare: "prepare" };

/** What an onlooker knows from the operations and replies alone, and the rules that must hold at every moment. */
export class Model {
  violations = [];
  /** By role. Missing means no; "unknown" that a request's outcome was never seen. */
  detached = new Map();
  /** By role: the device that is plugged in now. */
  plugged = new Map();
  /** By device id: `{ role, ... }`, with what was asked and answered for this plug. */
  plugs = new Map();
  /** By role: every place that an answer ever sent it to, "host" or a VM. */
  answered = new Map();
  /** During a reload there are two. */
  policies = [];

  constructor(world, vmNames) {
    this.world = world;
    this.vms = vmNames.map((name) => world.vm(name));
    for (const vm of this.vms) {
      vm.onAttachRequest = (device) => this.#checkOffer(vm, device);
      vm.observe = (change, device) => change === "attach" && this.#checkArrival(vm, device);
    }
    world.host.onRequest = (change, device, option) => this.#checkHostStep(change, device, option);
    world.host.observe = (change, device) => change === "release" && this.#checkRelease(device);
  }

  get policy() {
    return this.policies.at(-1);
  }

  require(condition, message) {
    if (!condition) this.violations.push(message);
  }

  roleOf({ id }) {
    return this.plugs.get(id).role;
  }

  holdersOf({ id }) {
    return this.vms.filter((vm) => vm.holds().includes(id));
  }

  /** The devices that share its IOMMU group or its disk, without itself. */
  relativesOf(device) {
    if (!this.world.host.devices.has(device.id)) return [];
    return [...this.plugged.values()].filter((other) => other !== device && other.unit === device.unit);
  }

  isProtected(device) {
    const group = device.kind === "pci" ? [device, ...this.relativesOf(device)] : [device];
    return group.some(({ id }) => this.world.host.protections.has(id));
  }

  noteHook({ action, device }) {
    const { open, role } = this.plugs.get(device.id);
    this.require(!open.has(action), `${action} ran twice for the ${role} without being undone`);
    this.require(action !== "unprepare" || !open.has("add"), `unprepare came before remove for the ${role}`);
    this.require(action !== "remove" || this.holdersOf(device).length === 0, `remove ran while a VM had the ${role}`);
    if (action in UNDOES) open.delete(UNDOES[action]);
    else open.add(action);
  }

  #checkOffer(vm, device) {
    const { role, open } = this.plugs.get(device.id);
    const isAllowed = (policy) => policy[role]?.includes(vm.name) ?? this.answered.get(role)?.has(vm.name);
    this.require(this.policies.some(isAllowed), `the ${role} was offered to ${vm.name}, which its rule forbids`);
    this.require(this.detached.get(role) !== true, `the detached ${role} was offered to ${vm.name}`);
    this.require(!this.isProtected(device), `the protected ${role} was offered to ${vm.name}`);
    this.require(!HOOKED_ROLES.includes(role) || open.size === 2, `the ${role} was offered without its hooks`);
  }

  #checkArrival(vm, device) {
    const role = this.roleOf(device);
    const [holder] = this.holdersOf(device);
    this.require(!holder, `the ${role} entered ${vm.name} while ${holder?.name} had it`);
    const relatives = this.relativesOf(device);
    const others = relatives.flatMap((relative) => this.holdersOf(relative));
    if (device.kind === "block") this.require(others.length === 0, "a disk and its partition were both given out");
    if (device.kind !== "pci") return;
    this.require(
      others.every((other) => other === vm),
      "an IOMMU group was split between two VMs",
    );
  }

  #checkHostStep(change, device, option) {
    const role = this.roleOf(device);
    const leavesHost = (change === "take" && !option.live) || (change === "authorize" && !option);
    this.require(!(leavesHost && this.isProtected(device)), `the host lost the protected ${role}`);
    if (change !== "authorize" || !option || this.isProtected(device)) return;
    const isAllowed = (policy) => !policy.guarded || (!policy[role] && this.answered.get(role)?.has("host"));
    this.require(this.policies.some(isAllowed), `the ${role} was authorized with no rule or answer`);
  }

  #checkRelease(device) {
    const group = device.kind === "pci" ? this.relativesOf(device) : [];
    const isHeld = [device, ...group].some((member) => this.holdersOf(member).length > 0);
    this.require(!isHeld, `the ${this.roleOf(device)} was given back to the host while a VM had it or its group`);
  }
}
