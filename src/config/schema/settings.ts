// The schema of `vms` and `general`.

import { Type } from "@sinclair/typebox";
import { DEFAULT_PEER_PORT, DEFAULT_RUNTIME_DIR, DEFAULT_SOCKET, DEFAULT_USBIP_PORT } from "../../model/config.ts";
import {
  choice,
  flag,
  integer,
  list,
  permissions,
  port,
  SWITCHABLE,
  seconds,
  section,
  shaped,
  text,
  vsockCid,
} from "../../model/schema-values.ts";
import { typesWith, VM_TYPES } from "../../vmm/registry.ts";

export const vm = section(
  "A virtual machine.",
  {
    name: text("The name that rules and clients use for the VM."),
    type: choice([...VM_TYPES], { description: "The hypervisor that runs it." }),
    socket: text(`The path of its control socket. Required for ${typesWith(({ address }) => address === "socket")}.`),
    domain: text(
      `The name of its domain, for ${typesWith(({ address }) => address === "domain")}. The default is the VM's name.`,
    ),
    uri: text(`The connection URI, for ${typesWith(({ usesUri }) => usesUri)}.`),
    vmid: integer(`Its VMID. Required for ${typesWith(({ address }) => address === "vmid")}.`, 100, 999_999_999),
    cid: vsockCid("The guest's vsock address."),
    usbip: flag("Send USB devices by USB/IP over vsock. Needs cid or vsockSocket."),
    vsockSocket: text("For a hypervisor that offers the guest's vsock as a Unix socket: the path of that socket."),
    permissions: permissions("What this guest may do on the API, in place of list, listen and control. Needs cid."),
    ownDevicesOnly: flag("On the API, this guest sees and moves only devices that a rule allows for it. Needs cid."),
  },
  { required: ["name", "type"], "x-form": "vm" },
);

const api = section(
  "The API for vhotplugcli and other clients.",
  {
    enable: flag("Serve the API.", { default: true }),
    transports: list(
      "Where to listen. The default is unix alone. With an empty list, vhotplugcli cannot reach the daemon.",
      choice(["unix", "tcp", "vsock"]),
      { default: ["unix"] },
    ),
    host: text("The address to listen on for TCP.", { default: "127.0.0.1" }),
    port: integer("The TCP and vsock port. TCP ports end at 65535.", 0, 2 ** 32 - 2, { default: 2000 }),
    tcpPort: integer("The TCP port, in place of port.", 0, 65535),
    vsockPort: integer("The vsock port, in place of port.", 0, 2 ** 32 - 2),
    allowedCids: list(
      "The only guests that may connect over vsock. They may list, listen and control. " +
        "Without this key, any guest may connect, but only those with a cid in vms get those permissions.",
      vsockCid("A guest's CID."),
    ),
    unixSocket: text("The Unix socket's path.", { default: DEFAULT_SOCKET }),
    unixSocketUser: text("The Unix socket's owner, who gets every permission."),
    unixSocketGroup: text("The Unix socket's group, by default vhotplug if it exists. Members get every permission."),
    unixSocketMode: shaped(
      "The Unix socket's mode, in octal. The default is 0600, or 0660 with a group.",
      "mode",
      "^0?[0-7]?[0-7]{3}$",
      'an octal mode, such as "0660"',
    ),
    token: text("A secret that gives every permission to a client that sends it."),
    tokenFile: text("A file that holds the token. Set this or token, not both."),
    grants: section("Permissions for clients that have no others.", {
      unix: { ...permissions("For all whom unixSocketMode lets in."), default: [] },
      tcp: { ...permissions("Over TCP."), default: [] },
      vsock: { ...permissions("Over vsock."), default: [] },
      seat: {
        ...permissions(
          "For the user whose session is in front on this machine's screen, on the Unix socket. " +
            "With prompt, that user can answer prompts.",
        ),
        default: [],
      },
    }),
  },
  SWITCHABLE,
);

export const general = section("Settings of the daemon.", {
  matching: choice(["strict", "legacy"], {
    description:
      "With strict, every field of a selector must match. " +
      "With legacy, one group of fields is enough, as in the Python vhotplug.",
    default: "strict",
  }),
  persistency: flag("Keep the user's choices and answers across restarts. A change needs a restart.", {
    default: true,
  }),
  statePath: text("The file that holds the user's choices. A change needs a restart.", {
    default: "/var/lib/vhotplug/vhotplug.state",
  }),
  runtimeDir: text(
    "The folder in which changes to the host are recorded, so that they can be undone. " +
      "It must outlive the daemon, and be empty after a boot. A change needs a restart.",
    {
      default: DEFAULT_RUNTIME_DIR,
    },
  ),
  crosvm: text("The crosvm program that runs the VMs.", { default: "crosvm" }),
  modprobe: text("The modprobe program.", { default: "modprobe" }),
  modinfo: text("The modinfo program.", { default: "modinfo" }),
  ovmfCode: text("The path of the firmware image for autoOvmf."),
  ovmfVars: text("The path of the firmware's variable store for autoOvmf."),
  usbipPort: integer("The vsock port for USB/IP.", 1, 2 ** 32 - 2, { default: DEFAULT_USBIP_PORT }),
  hookTimeout: seconds("Seconds after which a hook is killed.", { default: 30 }),
  detachOnSleep: flag("Detach devices before the host sleeps, and attach them again after it wakes.", {
    default: false,
  }),
  discoverVms: flag(
    `Also use VMs that have no entry in vms, for the types ${typesWith(({ directory }) => directory)}. ` +
      "They take only loans, unless this key is written as true: then rules can name them too.",
    { default: true },
  ),
  api,
  console: section(
    "The web console.",
    {
      enable: flag(
        "With true the console is served from the start, and with false never. " +
          "Without this key, it starts when root runs vhotplugcli console.",
      ),
      host: text("The address to listen on.", { default: "127.0.0.1" }),
      port: port("The port to listen on.", 2001),
      allowedHosts: list("Further host names that browsers may use for it, with or without a port.", Type.String(), {
        default: [],
      }),
    },
    SWITCHABLE,
  ),
  peers: section("Where paired machines call. Nothing listens until you invite one.", {
    host: text("The address to listen on. The default is all."),
    port: port("The port to listen on.", DEFAULT_PEER_PORT),
  }),
  metrics: section(
    "Prometheus metrics.",
    {
      enable: flag("Serve metrics.", { default: false }),
      host: text("The address to listen on.", { default: "127.0.0.1" }),
      port: port("The port to listen on.", 9775),
    },
    SWITCHABLE,
  ),
});
