import { Permissions } from "./permissions.ts";
import { Jobs } from "./reservations.ts";
import { HOOKED_ROLES, STICK_ROLES } from "./setting.ts";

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
  permissions = new Permissions(this);
  jobs = new Jobs(this);
  /** Between logind's two signals. */
  isAsleep = false;
  /** The sleep could not be written down, so a new daemon knows nothing of it until it has asked logind. */
  isSleepUnsaved = false;
  /** When something last happened that the daemon learns of only by asking a VM. */
  vmNewsAt = Number.NEGATIVE_INFINITY;
  /** Something may have kept a device from leaving the host. */
  hadFailingTakes = false;
  /** During a reload there are two. */
  policies = [];

  constructor(world, vmNames) {
    this.world = world;
    this.vms = vmNames.map((name) => world.vm(name));
    for (const vm of this.vms) {
      vm.onAttachRequest = (device, options) => this.#checkOffer(vm, device, options);
      vm.observe = (change, device) =>
        change === "attach" ? this.#checkArrival(vm, device) : this.#checkRemoval(vm, device);
    }
    world.host.onRequest = (change, device, option) => this.#checkHostStep(change, device, option);
    world.host.onGuard = () => this.permissions.noteGuard();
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

  /** The VM that has it although the daemon did not put it there. */
  ownerOf(device) {
    return this.holdersOf(device).find((vm) =>
      vm.entries.some((entry) => entry.device === device && !entry.ours && !entry.closed),
    );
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

  /** What its rule says, if anything. */
  skipOnSuspend(device, policy = this.policy) {
    return policy.skipOnSuspend[this.roleOf(device)];
  }

  isKeptOutBySleep(device) {
    return this.isAsleep && !this.policies.some((policy) => this.skipOnSuspend(device, policy));
  }

  /** Whether a guest may have data for it that is not written yet. */
  isWritableInVm(device) {
    const isWritable = ({ options }) =>
      device.kind === "block" ? !options.readOnly : STICK_ROLES.includes(this.roleOf(device));
    return this.holdersOf(device).some((vm) =>
      vm.entries.some((entry) => entry.device === device && !entry.closed && isWritable(entry)),
    );
  }

  /** For after each operation. With `skipOnSuspend: false`, a sleep or a suspend takes storage out too. */
  noteWhatMayLeave() {
    for (const device of this.plugged.values()) {
      const note = this.plugs.get(device.id);
      if ((this.isAsleep || note.suspended) && this.skipOnSuspend(device) === false) note.mayLeave = true;
    }
  }

  noteHook({ action, device }) {
    const { open, role } = this.plugs.get(device.id);
    this.require(!open.has(action), `${action} ran twice for the ${role} without being undone`);
    this.require(action !== "unprepare" || !open.has("add"), `unprepare came before remove for the ${role}`);
    this.require(action !== "remove" || this.holdersOf(device).length === 0, `remove ran while a VM had the ${role}`);
    if (action in UNDOES) open.delete(UNDOES[action]);
    else open.add(action);
  }

  #checkOffer(vm, device, options) {
    const { role, open, quitProgram, staysOut } = this.plugs.get(device.id);
    const isAllowed = this.policies.some((policy) => this.permissions.mayEnter(policy, device, vm.name));
    this.require(isAllowed, `the ${role} was offered to ${vm.name}, which no rule or answer allows`);
    this.jobs.checkOffer(vm, device);
    this.require(!quitProgram, `the ${role} was offered to ${vm.name} while a host program had it`);
    const sleeps = this.isKeptOutBySleep(device) && !this.isSleepUnsaved;
    this.require(!sleeps, `the ${role} was offered to ${vm.name} while the host was going to sleep`);
    const isSuspended = staysOut === true && !this.lostJournalWrites;
    this.require(!isSuspended, `the suspended ${role} was offered to ${vm.name} without a resume`);
    this.require(this.detached.get(role) !== true, `the detached ${role} was offered to ${vm.name}`);
    this.require(!this.isProtected(device), `the protected ${role} was offered to ${vm.name}`);
    const mustBeReadOnly = device.kind === "block" && this.policies.every((policy) => policy.readOnly);
    this.require(!mustBeReadOnly || options.readOnly, `the read-only ${role} was offered for writing`);
    const isHooked = HOOKED_ROLES.includes(role) && this.policies.every((policy) => policy[role]);
    this.require(!isHooked || open.size === 2, `the ${role} was offered without its hooks`);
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

  #checkRemoval(vm, device) {
    const note = this.plugs.get(device.id);
    const wasAskedFor = this.detached.has(note.role) || note.wasRequested;
    this.require(this.ownerOf(device) !== vm || wasAskedFor, `${vm.name} lost its own ${note.role} unasked`);
    const mayLeave = note.mayLeave || this.detached.has(note.role) || this.jobs.mayBeReturned(device);
    // A restored VM can have an entry for a stick that a host driver has, and so its guest has not.
    const isLost = device.kind === "usb" && this.world.host.hasDriver(device);
    const isPulled = vm.holds().includes(device.id) && this.isWritableInVm(device) && !isLost && !mayLeave;
    this.require(!isPulled, `the writable ${note.role} was pulled from ${vm.name}, though no request named it`);
  }

  #checkHostStep(change, device, option) {
    const role = this.roleOf(device);
    if (change === "take") this.plugs.get(device.id).isLeaving = true;
    const leavesHost = (change === "take" && !option.live) || (change === "authorize" && !option);
    this.require(!(leavesHost && this.isProtected(device)), `the host lost the protected ${role}`);
    if (change !== "authorize" || !option || this.isProtected(device)) return;
    const isAllowed = this.policies.some((policy) => this.permissions.mayUseHost(policy, device));
    this.require(isAllowed, `the ${role} was authorized with no rule or answer`);
  }

  #checkRelease(device) {
    const group = device.kind === "pci" ? this.relativesOf(device) : [];
    const isHeld = [device, ...group].some((member) => this.holdersOf(member).length > 0);
    this.plugs.get(device.id).isLeaving = false;
    // A full journal keeps the note of a disk's earlier loan. Deleting that note does nothing to the disk.
    if (device.kind === "block" && this.lostJournalWrites && this.plugs.get(device.id).wasOwn) return;
    this.require(!isHeld, `the ${this.roleOf(device)} was given back to the host while a VM had it or its group`);
  }
}
