// The schema of `vms` and `general`.

import { Type } from "@sinclair/typebox";
import { DEFAULT_RUNTIME_DIR, DEFAULT_USBIP_PORT } from "../model/defaults.ts";
import {
  choice,
  flag,
  guard,
  integer,
  list,
  permissions,
  port,
  seconds,
  section,
  shaped,
  text,
  vsockCid,
} from "../model/schema-values.ts";
import { typesWith, VM_TYPES } from "../vmm/registry.ts";

export const vm = section(
  "A virtual machine.",
  {
    name: text("What rules and clients call it."),
    type: choice([...VM_TYPES], { description: "What runs it." }),
    socket: text(`${typesWith(({ address }) => address === "socket")}: its control socket.`),
    domain: text(`${typesWith(({ address }) => address === "domain")}: the domain's name.`),
    uri: text(`${typesWith(({ usesUri }) => usesUri)}: the connection URI.`),
    cid: vsockCid("The guest's vsock address."),
    usbip: flag("Send USB devices by USB/IP over vsock. Needs cid or vsockSocket."),
    vsockSocket: text("The hypervisor's Unix socket that stands in for AF_VSOCK."),
    permissions: guard(
      permissions("What this guest may do on the API, in place of the default for guests. Needs cid."),
      [],
    ),
    ownDevicesOnly: guard(
      flag("On the API, this guest sees and moves only devices that a rule allows for it. Needs cid."),
      true,
    ),
  },
  { required: ["name", "type"], "x-form": "vm" },
);

const api = section("The API for vhotplugcli and other clients.", {
  enable: flag("Serve the API.", { default: true }),
  transports: list("Where to listen.", choice(["unix", "tcp", "vsock"]), { default: [] }),
  host: text("The TCP address.", { default: "127.0.0.1" }),
  port: integer("The TCP and vsock port. TCP ports end at 65535.", 0, 2 ** 32 - 2, { default: 2000 }),
  tcpPort: integer("The TCP port, in place of port.", 0, 65535),
  vsockPort: integer("The vsock port, in place of port.", 0, 2 ** 32 - 2),
  allowedCids: guard(
    list("The guests that may connect over vsock. Absent admits all, empty none.", vsockCid("A guest's CID.")),
    [],
  ),
  unixSocket: text("The Unix socket's path.", { default: "/var/lib/vhotplug/vhotplug.sock" }),
  unixSocketUser: text("The Unix socket's owner."),
  unixSocketGroup: text("The Unix socket's group."),
  unixSocketMode: guard(
    shaped("The Unix socket's mode, in octal.", "mode", "^0?[0-7]?[0-7]{3}$", 'an octal mode, such as "0660"'),
    "0600",
  ),
  token: guard(text("A secret by which clients prove themselves.")),
  tokenFile: guard(text("A file that holds the token.")),
  grants: section("Permissions, beyond the default ones, for clients that prove nothing about themselves.", {
    unix: { ...permissions("On the Unix socket."), default: [] },
    tcp: { ...permissions("Over TCP."), default: [] },
    vsock: { ...permissions("Over vsock."), default: [] },
  }),
});

export const general = section("Settings of the daemon.", {
  matching: choice(["strict", "legacy"], {
    description:
      "strict: every field of a selector must match. legacy: any one group of fields, as in the Python tool.",
    default: "strict",
  }),
  persistency: flag("Keep the user's choices across restarts.", { default: true }),
  statePath: text("Where those choices are kept.", { default: "/var/lib/vhotplug/vhotplug.state" }),
  runtimeDir: text("Where changes to the host are recorded, so that they can be undone.", {
    default: DEFAULT_RUNTIME_DIR,
  }),
  crosvm: text("The crosvm program that runs the VMs.", { default: "crosvm" }),
  modprobe: text("The modprobe program.", { default: "modprobe" }),
  modinfo: text("The modinfo program.", { default: "modinfo" }),
  ovmfCode: text("The firmware image for autoOvmf."),
  ovmfVars: text("The variable store for autoOvmf."),
  usbipPort: integer("The vsock port for USB/IP.", 1, 2 ** 32 - 2, { default: DEFAULT_USBIP_PORT }),
  hookTimeout: seconds("Seconds after which a hook is killed.", { default: 30 }),
  detachOnSleep: flag("Detach before the host sleeps and attach after it wakes.", { default: false }),
  discoverVms: flag(
    `Also use the VMs that these list themselves: ${typesWith(({ loadDirectory }) => loadDirectory)}.`,
    { default: false },
  ),
  api,
  console: section("The web console.", {
    enable: flag("Serve the console.", { default: false }),
    host: text("The address to listen on.", { default: "127.0.0.1" }),
    port: port("The port to listen on.", 2001),
    allowedHosts: list("Further names by which browsers may reach it.", Type.String(), { default: [] }),
  }),
  metrics: section("Prometheus metrics.", {
    enable: flag("Serve metrics.", { default: false }),
    host: text("The address to listen on.", { default: "127.0.0.1" }),
    port: port("The port to listen on.", 9775),
  }),
});
