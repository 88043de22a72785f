import { vmSocket } from "../harness/vms/vm.ts";

export const VM_NAMES = ["a", "b", "c"];
const HOOK = "/etc/vhotplug/hook";
export const HOOK_LOG = "/run/lab/hook-calls";

/** By serial number. Each has a port of its own. */
export const DEVICES = {
  keyboard: { kind: "kbd", port: 1 },
  mouse: { kind: "mouse", port: 2 },
  stick: { kind: "storage", port: 3 },
  stranger: { kind: "tablet", port: 4 },
};

/** Where each may go. No rule covers the stranger, and the host has a second stick mounted. */
export const POLICIES = [
  { keyboard: ["a"], mouse: ["a", "b"], stick: ["c"] },
  { keyboard: ["b"], mouse: ["b", "c"], stick: ["a"] },
];

export function configFor({ keyboard, mouse, stick }) {
  return {
    vms: VM_NAMES.map((name) => ({ name, type: "qemu", socket: vmSocket(name) })),
    usbAuthorization: { enable: true, deauthorizeUnmatched: true },
    usbPassthrough: [
      { targetVm: keyboard[0], allow: [{ serial: "keyboard" }] },
      { allowedVms: mouse, allow: [{ serial: "mouse" }] },
      { targetVm: stick[0], allow: [{ interfaceClass: "mass-storage" }], hook: HOOK },
    ],
    pciPassthrough: [{ targetVm: "a", allow: [{ vendorId: "8086", deviceId: "100e" }] }],
    general: { api: { transports: ["unix"] } },
  };
}

/** The lab in its present state, as the soak has made it. */
export class Rig {
  policy = POLICIES[0];
  /** Null while it is dead. */
  daemon = null;
  vms = new Map();
  frozen = new Set();
  plugged = new Map();
  /** Those whose detach the daemon confirmed, and that nobody has tried to attach since. */
  detached = new Set();
  strangerWasAllowed = false;

  constructor(lab) {
    this.lab = lab;
  }

  async setUp() {
    const { lab } = this;
    await lab.writeFile(HOOK, `#!/bin/sh\necho "$1" >> ${HOOK_LOG}\n`, 0o755);
    await lab.writeFile(HOOK_LOG, "");
    this.systemDisk = await lab.plugUsb("storage", { port: 5, serial: "system" });
    const node = await this.systemDisk.blockNode();
    await lab.run(`mkfs.vfat -I ${node} && mount --mkdir ${node} /run/lab/system`);
    this.card = await lab.plugNic();
    for (const name of VM_NAMES) this.vms.set(name, await lab.startVm(name, { rootPorts: 1 }));
    await this.startDaemon();
  }

  async startDaemon() {
    this.daemon ??= await this.lab.startDaemon({ config: configFor(this.policy) });
  }

  async killDaemon() {
    const { daemon } = this;
    this.daemon = null;
    await daemon?.kill9();
  }

  async plug(name) {
    const { kind, port } = DEVICES[name];
    if (!this.plugged.has(name)) this.plugged.set(name, await this.lab.plugUsb(kind, { port, serial: name }));
  }

  async unplug(name) {
    const device = this.plugged.get(name);
    this.plugged.delete(name);
    await device?.unplug();
  }

  async startVm(name) {
    const vm = this.vms.get(name);
    if (!vm.process.running()) await vm.start();
    else if (this.frozen.has(name)) await vm.thaw();
    this.frozen.delete(name);
  }

  running() {
    return [...this.vms.values()].filter((vm) => vm.process.running());
  }

  /** Null when the daemon died before it replied. */
  ask(request) {
    return this.daemon ? this.lab.api(request).catch(() => null) : Promise.resolve(null);
  }
}
