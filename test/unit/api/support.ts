import { once } from "node:events";
import { connect } from "node:net";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { accessOf } from "../../../src/api/access/access.ts";
import { startApi } from "../../../src/api/server.ts";
import { scratchFolder } from "../../fakes/device-files.ts";
import { interfaces, usbDevice } from "../../fakes/devices.ts";
import { createWorld } from "../../fakes/world.ts";
import { LineConnection } from "../../lab/harness/lines.ts";

export const camera = (facts = {}) =>
  usbDevice({
    sysName: "1-1",
    productId: "0825",
    productName: "Webcam C270",
    serial: "CAM1",
    interfaces: interfaces(":0e0100:0e0200:"),
    ...facts,
  });
export const stick = (facts = {}) =>
  usbDevice({
    sysName: "1-2",
    vendorId: "0781",
    productId: "5581",
    vendorName: "SanDisk Corp.",
    productName: "Ultra",
    interfaces: interfaces(":080650:"),
    ...facts,
  });
export const reader = () =>
  usbDevice({ sysName: "1-2", productName: "Card reader", interfaces: interfaces(":0b0000:") });
export const headset = (facts = {}) =>
  usbDevice({
    sysName: "1-3",
    productId: "0a44",
    productName: "Headset",
    interfaces: interfaces(":010100:"),
    ...facts,
  });
/** No rule covers it. */
export const keyboard = (facts = {}) => usbDevice({ sysName: "1-4", ...facts });

export const vm = (name, more = {}) => ({ name, type: "qemu", socket: `/run/${name}.qmp`, ...more });

const RULES = {
  vms: [vm("work"), vm("chat")],
  usbPassthrough: [
    { description: "Camera", targetVm: "chat", tag: "cam", allow: [{ interfaceClass: 14 }] },
    { allowedVms: ["work", "chat"], allow: [{ interfaceClass: 8 }, { interfaceClass: 11 }] },
    { targetVm: "work", skipOnSuspend: true, allow: [{ interfaceClass: 1 }] },
  ],
  pciPassthrough: [{ targetVm: "work", tag: "net", pciIommuAddAll: true, allow: [{ deviceClass: 2 }] }],
  evdevPassthrough: [{ targetVm: "work", allow: [{ name: "AT " }] }],
  blockPassthrough: [{ targetVm: "work", allow: [{ label: "DATA" }] }],
};

export const CLASSIC = ["list", "listen", "control"];
/** With a token set, the tests' own user counts for nothing on TCP, and has only these grants. */
const TCP_AS_IN_PYTHON = { token: "never sent", grants: { tcp: CLASSIC } };

/** Adds `ask`, which takes the next reply and leaves events in `unread`. */
function conversation(transport) {
  const client = new LineConnection(transport);
  return Object.assign(client, {
    ask(action, fields = {}) {
      client.send({ action, ...fields });
      return client.nextJson((message) => "result" in message);
    },
    event: (name) => client.nextJson((message) => message.event === name),
    events: () => client.unread.map((line) => JSON.parse(line).event),
  });
}

export async function dial(address) {
  const socket = connect({ ...address, allowHalfOpen: false }).setEncoding("utf8");
  const client = conversation({ write: (text) => socket.write(text), close: () => socket.destroy() });
  socket
    .on("data", (text) => client.received(text))
    .on("error", () => {})
    .on("close", () => client.ended());
  onTestFinished(() => void socket.destroy());
  await once(socket, "connect");
  return Object.assign(client, { socket });
}

/** The real API and broker, with both VMs running, on a Unix socket and a TCP port of their own. */
export async function serve({ api: settings = TCP_AS_IN_PYTHON, devices = [], reload, ...sections } = {}) {
  const path = join(scratchFolder(), "api.sock");
  const configWith = (more) => ({
    ...RULES,
    ...sections,
    general: { api: { transports: ["unix", "tcp"], port: 0, unixSocket: path, ...settings, ...more } },
  });
  const world = await createWorld(configWith());
  const context = {
    config: () => world.config,
    control: world.control,
    log: world.log,
    historyPath: `${path}.history`,
    reload: reload ?? (async () => ["a warning"]),
    consoleLink: async () => "a link",
    revokeConsole: async () => {},
    peers: {},
  };
  onTestFinished(() => world.close());
  let api = await startApi(context);
  onTestFinished(() => api.close());
  for (const name of ["work", "chat"]) await world.vm(name).start();
  for (const device of devices) await world.plug(device);
  const port = Number(/TCP \S+ port (\d+)/.exec(world.log.lines.join())?.[1]);

  return {
    world,
    api,
    context,
    path,
    port,
    owner: () => dial({ path }),
    tcpClient: () => dial({ host: "127.0.0.1", port }),
    /** With the access that this CID would get over vsock. */
    guest(cid) {
      const { general } = world.config;
      const config = { ...world.config, general: { ...general, api: { ...general.api, transports: ["vsock"] } } };
      const client = conversation({ write: (text) => session.receive(text), close: () => session.close() });
      const session = api.openSession({
        name: `CID ${cid}`,
        access: () => accessOf({ transport: "vsock", cid }, config),
        send: (line) => client.received(`${line}\n`),
        backlog: () => 0,
        drop: () => client.ended(),
      });
      return client;
    },
    async reconfigure(more) {
      await world.reload(configWith(more));
      api.rereadToken();
      (await api.prepare(world.config.general.api)).commit();
    },
    async restartApi() {
      await api.close();
      api = await startApi(context);
    },
    holds: (name) => world.vm(name).holds(),
  };
}
