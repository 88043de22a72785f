// From the start of the daemon's process until it has answered `vmm args`, which is what a VM waits for at boot.
import { apiSocket, type Lab, type PciDevice, vmSocket, waitFor } from "../../test/lab/harness/index.ts";
import { comparedRows, type Row } from "../figure.ts";
import { CONFIG_PATH, type Contestants, forget, inTurns, launch } from "./rig.ts";

const ROUNDS = 9;

/** Runs before the daemon, so that its own start costs nothing. Prints when the reply came, and the reply. */
const CLIENT = `
import socket, time
print("ready", flush=True)
client = socket.socket(socket.AF_UNIX)
while client.connect_ex("${apiSocket}"):
    time.sleep(0.02)
client.sendall(b'{"action": "vmm_args", "vm": "net"}\\n')
reply = client.makefile().readline()
print(time.time(), reply, flush=True)`;

async function giveBack(lab: Lab, { address }: PciDevice): Promise<void> {
  await lab.run(`
    cd /sys/bus/pci/devices/${address}
    echo > driver_override
    [ ! -e driver ] || echo ${address} > driver/unbind
    echo ${address} > /sys/bus/pci/drivers_probe
    udevadm settle`);
}

async function timeAnswer(lab: Lab, command: string, card: PciDevice): Promise<number> {
  const client = await lab.spawn(["python3", "-Sc", CLIENT]);
  await waitFor("the client", () => client.output.stdout);
  const daemon = await launch(lab, command);
  await client.exited;
  const [, answeredAt, reply = ""] = client.output.stdout.match(/^([\d.]+) (.*)/m) ?? [];
  if (!reply.includes(card.address)) throw new Error(`${command} did not name the card: ${client.output.stdout}`);
  await forget(lab, daemon);
  await giveBack(lab, card);
  return Number(answeredAt) * 1000 - daemon.startedAt;
}

export async function measureFirstAnswer(lab: Lab, { ours, peer }: Contestants): Promise<Row[]> {
  const card = await lab.plugNic();
  const config = {
    vms: [{ name: "net", type: "qemu", socket: vmSocket("net") }],
    pciPassthrough: [{ targetVm: "net", allow: [{ address: card.address }] }],
    usbPassthrough: [{ targetVm: "net", allow: [{ interfaceClass: 2 }] }],
    general: { api: { transports: ["unix"] } },
  };
  await lab.writeFile(CONFIG_PATH, JSON.stringify(config));
  const time = (command: string): Promise<number> => timeAnswer(lab, command, card);
  // The first start of each fills the caches.
  await inTurns({ ours, peer }, 1, time);
  const samples = await inTurns({ ours, peer }, ROUNDS, time);
  await lab.reset();
  return comparedRows("Start to the first answered `vmm args`", samples, 1);
}
