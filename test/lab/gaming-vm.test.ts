// A card that returns to the host, under plain QEMU. guides/gaming-vm.test.ts has libvirt and a desktop.
import { beforeAll, expect, test } from "vitest";
import { type PciDevice, useLab, vmSocket, waitFor } from "./harness/index.ts";

const [HOOK, CALLS, ROM] = ["desktop", "calls", "card.rom"].map((name) => `/run/lab/${name}`);
const ON_HOST = ["uio_pci_generic", "e1000"];
/** Both calls must find both functions on their host drivers. */
const ONE_ROUND = ["prepare", "unprepare"].map((action) => [action, ...ON_HOST].join(" "));
const IN_ONE_SLOT = /(0000:0[1-4]:00)\.0\/vendor:0x1234\n\1\.1\/vendor:0x8086/;

const lab = useLab({ shared: true });
let card: PciDevice[];

const drivers = () => Promise.all(card.map((part) => part.driver()));
const calls = async () => (await lab.readFile(CALLS)).split("\n").filter(Boolean);
const writeRom = () => lab.run(`{ printf '\\125\\252\\010'; head -c 4093 /dev/zero; } > ${ROM}`);

function configFor(vm, options = {}) {
  const rule = { returnToHost: true, pciIommuAddAll: true, hook: HOOK, allow: [{ address: card[0].address }] };
  const general = { api: { transports: ["unix"] } };
  return { vms: [vm], pciPassthrough: [{ targetVm: vm.name, ...rule, ...options }], general };
}

async function expectAttached() {
  const attached = async () =>
    (await lab.api({ action: "status" })).devices.filter(({ state }) => state === "attached");
  await expect.poll(attached).toHaveLength(2);
}

async function expectOneRound() {
  await expect.poll(calls).toEqual(ONE_ROUND);
  expect(await drivers()).toEqual(ON_HOST);
  await lab.writeFile(CALLS, "");
}

beforeAll(async () => {
  card = await lab.plugCard([{ driver: "secondary-vga", properties: { vgamem_mb: 1 } }, {}], 0);
  await lab.run(`
    modprobe uio_pci_generic; cd ${card[0].sysPath}
    echo uio_pci_generic > driver_override; echo ${card[0].address} > subsystem/drivers_probe`);
  await waitFor("both host drivers", async () => (await drivers()).every(Boolean));
  const links = card.map(({ sysPath }) => `$(basename $(readlink ${sysPath}/driver))`).join(" ");
  await lab.writeFile(HOOK, `#!/bin/sh\ncase $1 in *prepare) echo $1 ${links} >> ${CALLS} ;; esac\n`, 0o755);
  await lab.writeFile(CALLS, "");
  await writeRom();
});

test("QEMU gets both functions in one slot, with the ROM, by hot-plug and at its start", async () => {
  const vm = { name: "plain", type: "qemu", socket: vmSocket("plain") };
  await lab.startDaemon({ config: configFor(vm, { sameSlot: true, romFile: ROM }) });
  const guest = await lab.startGuest("plain");
  const inGuest = () => guest.run("cd /sys/bus/pci/devices; grep . */vendor");
  await expect.poll(inGuest).toMatch(IN_ONE_SLOT);
  expect(await guest.run("stat -c %s /sys/bus/pci/devices/0000:0[1-4]:00.0/rom")).toBe("4096");
  await lab.run(`vhotplugcli -t unix pci detach --address ${card[0].address}`);
  expect(await guest.devices()).toEqual([]);
  await lab.run(`vhotplugcli -t unix pci attach --address ${card[0].address}`);
  await expect.poll(inGuest).toMatch(IN_ONE_SLOT);
  await guest.kill();
  await expectOneRound();

  const args = await lab.run("vhotplugcli -t unix vmm args --vm plain --qemu-bus-prefix rp");
  const started = await lab.startVm("plain", { rootPorts: 1, args: args.split(" ") });
  const behindPort = async () => {
    const [{ devices }] = await started.qmp("query-pci");
    const functions = devices.find(({ qdev_id }) => qdev_id === "rp0").pci_bridge.devices ?? [];
    return functions.map((part) => [part.slot, part.function, part.id.vendor]);
  };
  await expect.poll(behindPort).toEqual([
    [0, 0, 0x1234],
    [0, 1, 0x8086],
  ]);
  await expectAttached();
  await started.kill();
  await expectOneRound();
});
