// Machines on loopback, with the real broker, protocol, TLS and relays. Their devices and hypervisors are made up.
import { once } from "node:events";
import { connect, createServer, Socket } from "node:net";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";
import { beforeAll, expect, inject, onTestFinished, vi } from "vitest";
import { Failure, orNull } from "../../../src/common/failure.ts";
import { RemoteVms } from "../../../src/daemon/remote-vms.ts";
import { socketPair } from "../../../src/linux/sockets/socket.ts";
import { openBackend } from "../../../src/vmm/registry.ts";
import { removeFiles, scratchFolder, withFiles } from "../../fakes/device-files.ts";
import { usbDevice } from "../../fakes/devices.ts";
import { memoryJournals } from "../../fakes/memory.ts";
import { createWorld, toConfig } from "../../fakes/world.ts";

const local = (path) => fileURLToPath(new URL(path, import.meta.url));
const relay = join(inject("dist"), `lib/echo-relay-${process.env.VITEST_POOL_ID}.cjs`);

beforeAll(async () => {
  vi.stubEnv("VHOTPLUG_LIBUSBREDIRHOST", "libc.so.6");
  const setup = (bundler) => bundler.onResolve({ filter: /usb-host/ }, () => ({ path: local("echo-device.ts") }));
  const entryPoints = [local("../../../src/remote/relay/main.ts")];
  await build({
    entryPoints,
    outfile: relay,
    bundle: true,
    platform: "node",
    external: ["koffi"],
    plugins: [{ name: "echo", setup }],
  });
});

/** A hypervisor that takes streams. */
class StreamVm {
  state = "running";
  runs = 1;
  ports = 32;
  calls = 0;
  entries = new Map();
  listeners = new Set();

  /** The node behind each live entry, and "dead" for each other. */
  holds() {
    return [...this.entries.values()].map(({ socket, heard }) => (socket.destroyed ? "dead" : heard.split("\n")[0]));
  }

  /** Proves that data flows both ways, to the device and back. */
  async expectEcho(device) {
    await expect.poll(() => this.holds()).toEqual([device.node]);
    const [entry] = this.entries.values();
    const word = `ping ${Math.random()}`;
    entry.socket.write(word);
    await expect.poll(() => entry.heard).toContain(word);
  }

  /** `silently` is for what QEMU does not announce. */
  become(state, { silently = false } = {}) {
    if (state === "down") {
      for (const { socket } of this.entries.values()) socket.destroy();
      this.entries.clear();
      this.runs++;
    }
    this.state = state;
    if (!silently) for (const changed of this.listeners) changed();
  }

  open(changed) {
    this.listeners.add(changed);
    const list = async () => {
      this.calls++;
      if (this.state === "loading") throw new Failure("vm_not_ready", "it loads its state");
      if (this.state === "frozen") throw new Failure("vm_unresponsive", "/run/secret-vm.qmp does not answer");
      return this.state === "running" ? [...this.entries.keys()] : null;
    };
    const add = async (id) => {
      if (this.entries.size >= this.ports) throw new Failure("no_free_port", "the stick of secret-vm has the port");
      const [ours, theirs] = socketPair();
      const entry = { socket: new Socket({ fd: ours }).on("error", () => {}), heard: "" };
      entry.socket.on("data", (data) => (entry.heard += data));
      this.entries.set(id, entry);
      return theirs;
    };
    const remove = async (id) => {
      this.entries.get(id)?.socket.destroy();
      this.entries.delete(id);
    };
    const run = () => ({ id: String(this.runs) });
    return { streams: { list, add, remove }, run, close: () => this.listeners.delete(changed) };
  }
}

export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/** `vms` are its own, and `sections` the rest of its config. */
export async function startMachine(vms = [], sections = {}) {
  const folder = scratchFolder();
  const port = await freePort();
  const config = await toConfig({
    ...sections,
    vms: vms.map((name) => ({ name, type: "qemu", socket: join(folder, name) })),
    general: { statePath: join(folder, "state"), discoverVms: true, peers: { host: "127.0.0.1", port } },
  });
  let remote: RemoteVms;
  const world = await createWorld(config, {
    openBackend: async (context) =>
      context.vm.type === "remote"
        ? openBackend({ ...context, sender: async () => (await remote.load()).sender })
        : world.vm(context.vm.name).connect(context, async () => {}),
    // `start` below is the first.
    before: (created) => void vi.spyOn(created, "start").mockImplementationOnce(async () => {}),
  });
  const machine = {
    world,
    config,
    port,
    address: `127.0.0.1:${port}`,
    pairsFile: join(folder, "state.peers"),
    vms: Object.fromEntries(vms.map((name) => [name, new StreamVm()])),
    peers: () => remote.load(),
    /** The pids of its relays. */
    relays: () =>
      ["sent-streams", "received-streams"]
        .flatMap((name) => world.openJournal(name).entries())
        .map(([, { pid }]) => pid),
    vmView: (name) => world.control.vms().find((vm) => vm.name === name),
    plug: (facts) => {
      const device = withFiles(usbDevice(facts), folder);
      world.plug(device);
      return device;
    },
    unplug(device) {
      removeFiles(device);
      world.unplug(device);
    },
    async start() {
      const started = new RemoteVms({
        config: () => config,
        control: () => world.control,
        changed: () => world.reload(started.addTo(config)),
        openJournal: world.openJournal,
        log: world.log,
        command: () => [process.execPath, relay],
        openBackend: async ({ vm, changed }) => machine.vms[vm.name].open(changed),
      });
      remote = started;
      await remote.start();
      world.config = remote.addTo(config);
      await world.start();
      await remote.loaded?.configure();
    },
    /** Of the daemon alone. */
    stop() {
      world.close();
      remote.loaded?.close();
    },
    powerOff() {
      machine.stop();
      for (const pid of machine.relays()) orNull(() => process.kill(pid, "SIGKILL"));
      for (const vm of Object.values(machine.vms)) vm.become("down");
      world.openJournal = memoryJournals();
      world.host.taken.clear();
    },
  };
  onTestFinished(({ task }) => {
    if (task.result?.state === "fail") console.error(world.log.lines.join("\n"));
    machine.powerOff();
  });
  await machine.start();
  return machine;
}

export async function pair(device, server, vms = ["haos"], address = server.address) {
  const { secret } = await (await server.peers()).invite("attic", vms, 600);
  return (await device.peers()).join(address, secret, false);
}

/** A way to `port` that can be cut, and that keeps all that passes. */
export async function startCable(port) {
  const sockets = new Set();
  const server = createServer((near) => {
    cable.calls++;
    if (cable.isCut) return near.destroy();
    const far = connect(port, "127.0.0.1");
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from);
      from.on("data", (data) => (cable.seen += data.toString("latin1"))).pipe(to);
      from.on("error", () => {}).on("close", () => to.destroy());
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const cable = {
    address: `127.0.0.1:${server.address().port}`,
    seen: "",
    calls: 0,
    isCut: false,
    cut() {
      cable.isCut = true;
      for (const socket of sockets) socket.destroy();
    },
  };
  onTestFinished(() => {
    cable.cut();
    server.close();
  });
  return cable;
}

export const RULE = { usbPassthrough: [{ targetVm: "haos", allow: [{ vendorId: "046d" }] }] };

/** A machine with a device, which its rule has sent to `haos` on another. */
export async function startShared() {
  const [attic, server] = [await startMachine([], RULE), await startMachine(["haos", "secret-vm"])];
  const cable = await startCable(server.port);
  await pair(attic, server, ["haos"], cable.address);
  const device = attic.plug();
  const { haos } = server.vms;
  await haos.expectEcho(device);
  await expect.poll(() => attic.world.view(device).state).toBe("attached");
  return { attic, server, cable, device, haos };
}
