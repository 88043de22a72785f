// The real broker, API and console on a made-up host, for the tests of the console, the terminal prompt and the agent.
import { spawn } from "node:child_process";
import { join } from "node:path";
import { inject, onTestFinished } from "vitest";
import { type ApiServer, startApi } from "../../src/api/server.ts";
import { OptionalServices } from "../../src/daemon/optional-services.ts";
import { scratchFolder } from "./device-files.ts";
import { interfaces, usbDevice } from "./devices.ts";
import { createWorld } from "./world.ts";

const VMS = ["work", "media"];

export const camera = () =>
  usbDevice({ sysName: "1-4", productId: "085e", productName: "BRIO Webcam", interfaces: interfaces(":0e0100:") });

/** Starts a program that ends with the test, and gathers what it prints. */
export function launch(program, args, env = {}) {
  const child = spawn(program, args, { env: { ...process.env, ...env } });
  const exit = new Promise((resolve, reject) => child.on("close", resolve).on("error", reject));
  const running = { child, exit, output: "" };
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (data) => (running.output += data));
  onTestFinished(async () => {
    child.kill();
    await exit;
  });
  return running;
}

export async function serveWorld({ stopped = [], ...overrides } = {}) {
  const folder = scratchFolder();
  const unixSocket = join(folder, "api.sock");
  const vms = (overrides.vms ?? VMS).map((vm) => (vm.name ? vm : { name: vm, type: "qemu" }));
  const world = await createWorld({
    usbAuthorization: { enable: true, promptTimeout: 300 },
    usbPassthrough: [{ description: "Camera", allowedVms: VMS, allow: [{ interfaceClass: "video" }] }],
    blockPassthrough: [{ description: "Backups", targetVm: "work", allow: [{ label: "BACKUP" }] }],
    ...overrides,
    vms: vms.map((vm) => ({ ...vm, socket: join(folder, `${vm.name}.qmp`) })),
    general: { runtimeDir: folder, api: { transports: ["unix"], unixSocket }, console: { enable: true, port: 0 } },
  });
  for (const { name } of vms) if (!stopped.includes(name)) await world.vm(name).start();

  let api: ApiServer;
  let services: OptionalServices;
  let link: string;
  let port = 0;
  const pairs = [];
  const served = {
    world,
    /** The `PeerView` of each pair. */
    pairs,
    api: () => api,
    link: () => link,
    view: (device) => world.view(device),
    /** The command line of `vhotplugcli` for this daemon. */
    cli: (...args) => [join(inject("dist"), "vhotplugcli.cjs"), "-t", "unix", "-u", unixSocket, ...args],
    async serve() {
      const { control, config, log } = world;
      api = await startApi({
        config: () => world.config,
        control,
        log,
        historyPath: join(folder, "history"),
        reload: async () => [],
        peers: { loaded: { list: async () => pairs } },
        consoleLink: () => services.consoleLink(),
        revokeConsole: () => services.revokeConsole(),
      });
      const general = { ...config.general, runtimeDir: folder, console: { ...config.general.console, port } };
      services = new OptionalServices();
      await services.configure({ config: { ...config, general }, control, api, log });
      link = await services.consoleLink();
      port = Number(new URL(link).port);
    },
    async stopServing() {
      await services.close();
      await api.close();
    },
  };
  await served.serve();
  onTestFinished(async () => {
    await served.stopServing();
    await world.close();
  });
  return served;
}
