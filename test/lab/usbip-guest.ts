// The lab itself as the importing side of USB/IP, over the vsock loopback, which is much quicker than a guest.
import { afterAll, afterEach, beforeAll, expect } from "vitest";
import { type Guest, type Lab, vmSocket, waitFor } from "./harness/index.ts";
import { readyInputNode } from "./harness/input-node.ts";

export const agentUnit = "vhotplug-guest.service";
const unitPath = `/run/systemd/system/${agentUnit}`;
export const vhci = "/sys/devices/platform/vhci_hcd.0";

export const usbipVm = (name, address) => ({ name, type: "qemu", socket: vmSocket(name), usbip: true, ...address });

/** Leads to the lab's own agent. A `cid` cannot, since no VM has the loopback's. */
export const LOOPBACK = { vsockSocket: "/run/lab/loopback.vsock" };

/** Runs the agent under its shipped unit, behind `LOOPBACK`, for the whole file. */
export function useAgent(lab: Lab) {
  beforeAll(() =>
    lab.run(`
      mkdir -p ${unitPath}.d
      cp /opt/vhotplug/systemd/${agentUnit} ${unitPath}
      printf '[Service]\\nEnvironment=VHOTPLUG_GUEST_ACCEPT=privileged-loopback\\nRestart=no\\n' > ${unitPath}.d/lab.conf
      systemctl start ${agentUnit} || { journalctl -u ${agentUnit} >&2; exit 1; }`),
  );
  beforeAll(async () => void (await startRelay(lab, LOOPBACK.vsockSocket)));
  afterEach(async ({ task }) => {
    if (task.result?.state === "fail") console.error(await lab.run(`journalctl -o cat -n 20 -u ${agentUnit}`));
  });
  afterAll(() => lab.run(`systemctl stop ${agentUnit}; rmmod vhci_hcd`));
}

export const LAB_DISK = "/dev/vda";

/**
 * Runs the agent in a booted guest instead. That has only busybox, so it takes Node, the product and the kernel modules
 * from `LAB_DISK`, which must be its first disk. It stays mounted at /mnt.
 */
export async function startAgentIn(lab: Lab, guest: Pick<Guest, "run" | "exec">, accept = "") {
  const product = "/var/tmp/vhotplug";
  await lab.run(`
    mkdir -p ${product}
    cd /opt/vhotplug
    cp -r --parents dist node_modules/koffi node_modules/@koromix ${product}
    sync`);
  // Its node appears before it can be opened.
  await waitFor("the guest's disk", async () => (await guest.exec("head -c1 /dev/vda >/dev/null")).code === 0);
  await guest.run(`
    mount -t ext4 -o ro /dev/vda /mnt
    for folder in dev proc sys; do mount -o bind /$folder /mnt/$folder; done`);
  await guest.run("chroot /mnt /usr/sbin/modprobe -a vmw_vsock_virtio_transport vhci_hcd");
  await guest.run(`
    : > /tmp/agent.log
    export PATH=/usr/local/bin:/usr/bin:/usr/sbin:/bin VHOTPLUG_GUEST_ACCEPT=${accept}
    chroot /mnt /usr/bin/env node ${product}/dist/vhotplug.cjs guest > /tmp/agent.log 2>&1 &`);
  const log = await waitFor("the agent to start", () => guest.run("cat /tmp/agent.log"));
  expect(log).toContain("Waiting for the host's devices");
}

export const signalAgent = (lab: Lab, signal) => lab.run(["systemctl", "kill", `--signal=${signal}`, agentUnit]);

/** The ports that the importing kernel does not call free, each with the host's node of its device. */
export async function imports(lab: Lab) {
  const rows = (await lab.attribute(`${vhci}/status`)).trim().split("\n").slice(1);
  const pad = (hex) => String(Number.parseInt(hex, 16)).padStart(3, "0");
  return rows
    .map((row) => row.split(/ +/))
    .filter(([, , state]) => state !== "004")
    .map(([, port, , , devid, , sysName]) => ({
      port: Number(port),
      node: `/dev/bus/usb/${pad(devid.slice(0, 4))}/${pad(devid.slice(4))}`,
      sysName,
    }));
}

/** Returns once the imported copy of a keyboard has reported a stroke of A. */
export async function typeThrough(lab: Lab, keyboard) {
  const node = await waitFor(`an input device for the import of ${keyboard.sysName}`, async () => {
    const copy = (await imports(lab)).find(({ node }) => node === keyboard.node);
    const inputs = (await lab.readFile("/proc/bus/input/devices")).split("\n\n");
    const entry = copy && inputs.find((text) => text.match(`vhci_hcd.*/${copy.sysName}/`));
    return readyInputNode(lab, entry);
  });
  // Each line is an event's time in eight words, then its type, code and value.
  const reader = await lab.spawn(`exec </dev/input/${node}; echo open; exec stdbuf -oL od -An -v -w24 -tu2`);
  await waitFor("the input device to be open", () => reader.output.stdout.includes("open"));
  await lab.sendKey("a");
  // The release too, or the key would still count as down at the next call.
  await waitFor("the key to arrive", () => / 1 +30 +1 +0$.* 1 +30 +0 +0$/ms.test(reader.output.stdout));
  await reader.kill();
}

/** Plays cloud-hypervisor's part between a Unix socket and a guest's vsock port. */
const relay = `
import contextlib, itertools, os, socket, sys, threading
def copy(source, target):
    with contextlib.suppress(OSError):
        while data := source.recv(65536): target.sendall(data)
    with contextlib.suppress(OSError): target.shutdown(socket.SHUT_RDWR)
def connect(port):
    guest = socket.socket(socket.AF_VSOCK)
    for source_port in source_ports:
        with contextlib.suppress(OSError):
            guest.bind((socket.VMADDR_CID_ANY, source_port))
            break
    guest.connect((1, port))
    return guest
source_ports = itertools.cycle(range(400 + os.getpid() % 200, 1024))
server = socket.socket(socket.AF_UNIX)
if os.path.exists(sys.argv[1]): os.unlink(sys.argv[1])
server.bind(sys.argv[1])
server.listen()
print("listening", flush=True)
while True:
    host = server.accept()[0]
    try:
        verb, port = host.makefile("rb", 0).readline().split()
        assert verb == b"CONNECT"
        guest = connect(int(port))
        host.sendall(b"OK %d\\n" % guest.getsockname()[1])
    except (OSError, ValueError):
        host.close()
        continue
    for ends in (host, guest), (guest, host): threading.Thread(target=copy, args=ends).start()
`;

export async function startRelay(lab: Lab, path) {
  const process = await lab.spawn(["python3", "-c", relay, path]);
  await waitFor("the relay to listen", () => process.output.stdout);
  return process;
}

/** How many vsock sockets a process has open. */
export async function vsockCount(lab: Lab, pid) {
  const count = `import os, sys
fds = [entry.path for entry in os.scandir(sys.argv[1]) if os.readlink(entry.path).startswith("socket")]
print([os.getxattr(fd, "system.sockprotoname") for fd in fds].count(b"AF_VSOCK\\0"))`;
  return (await lab.exec(["python3", "-c", count, `/proc/${pid}/fd`])).stdout.trim();
}
