// As on Ghaf: a VM's own service, unprivileged and hardened, asks for its arguments before it starts the hypervisor.
import { afterAll, beforeAll, expect, test } from "vitest";
import { type PciDevice, useLab, vmSocket } from "./harness/index.ts";

const lab = useLab({ shared: true });

const USER = "microvm";
/** The kernel's own loopback address. */
const LOCAL_CID = 1;
const HARDENING = [
  `User=${USER}`,
  "MemoryDenyWriteExecute=true",
  "PrivateUsers=true",
  "NoNewPrivileges=true",
  "LockPersonality=true",
  "RestrictNamespaces=true",
  "ProtectSystem=full",
  "ProtectProc=noaccess",
  "ProtectControlGroups=true",
  "SystemCallArchitectures=native",
  "SystemCallFilter=~@clock @debug @module @mount @obsolete @reboot @swap",
];

// Nix writes null or "" for what is not set, and keeps the rules of a VM that the image leaves out, here chat-vm.
const config = {
  vms: [{ name: "net-vm", type: "qemu", socket: vmSocket("net-vm") }],
  usbPassthrough: [
    { targetVm: "chat-vm", tag: "cam", allow: [{ vendorId: "1d6b", productId: "0c01", bus: null, port: null }] },
    { targetVm: "net-vm", allow: [] },
  ],
  pciPassthrough: [
    { targetVm: "net-vm", tag: "net", allow: [{ address: "", vendorId: null, deviceId: null }] },
    { targetVm: "net-vm", tag: "net", allow: [{ deviceClass: 2 }] },
  ],
  evdevPassthrough: [],
  acpiPassthrough: [],
  general: {
    api: {
      transports: ["unix", "tcp", "vsock"],
      allowedCids: [LOCAL_CID],
      grants: { tcp: ["list"] },
      unixSocketUser: USER,
    },
  },
};

let card: PciDevice;

function inService(line: string) {
  const settings = HARDENING.flatMap((setting) => ["--property", setting]);
  return lab.exec(["systemd-run", "--quiet", "--wait", "--pipe", "--collect", ...settings, ...line.split(" ")]);
}

beforeAll(async () => {
  await lab.run(["useradd", "--system", USER]);
  card = await lab.plugNic();
  await lab.startDaemon({ config });
});

afterAll(() => lab.run(["userdel", "--force", USER]));

test("Node with its compilers cannot run in the service", async () => {
  expect((await inService("prlimit --core=0 node --print 1")).stderr).toContain("Fatal error");
});

test("vmm args takes the card from the host and prints its arguments", async () => {
  const flags = "--vm net-vm --qemu-bus-prefix rp --qemu-bus-start-index 1 --timeout 30 --require-pci";
  const { code, stdout, stderr } = await inService(`vhotplugcli vmm args ${flags}`);
  expect([code, stderr]).toEqual([0, ""]);
  expect(stdout.trim()).toBe(`-device vfio-pci,host=${card.address},multifunction=on,id=vhp-pci-1,bus=rp1`);
  expect(await card.driver()).toBe("vfio-pci");
});

test.each([
  ["TCP", "vhotplugcli -t tcp"],
  ["vsock", `vhotplugcli -t vsock -c ${LOCAL_CID}`],
  ["the Unix socket, without systemd's variables", "env -u INVOCATION_ID vhotplugcli -t unix"],
])("the client works over %s", async (_name, client) => {
  const stdout = expect.stringContaining(card.address);
  expect(await inService(`${client} pci list --tag net`)).toEqual({ code: 0, stdout, stderr: "" });
});
