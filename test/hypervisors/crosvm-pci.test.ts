import { afterEach, beforeAll, expect, test } from "vitest";
import { type Daemon, type PciDevice, useLab } from "../lab/harness/index.ts";
import { crosvmIn } from "./harness/crosvm.ts";

const TABLE = "/var/tmp/table.aml";

const lab = useLab({ shared: true, variant: "nested" });
const vm = await crosvmIn(lab);
let daemon: Daemon;
/** On the host's bus 01, which is the bus of crosvm's hot-plug slot. It has MSI, without which a second add only fails. */
let first: PciDevice;
/** On the host's bus 03. */
let third: PciDevice;

const statusOf = async ({ address }) =>
  (await lab.api({ action: "status" })).devices.find(({ sys_name }) => sys_name === address);
const status = (state, words = "") => ({ state, reason: expect.stringContaining(words) });
const guestCards = async () => (await vm.guest()).run("ls /sys/bus/pci/devices | grep -v ^0000:00 || true");

const configFor = (...cards) => ({
  vms: [vm.config],
  general: { crosvm: vm.program, api: { transports: ["unix"] } },
  pciPassthrough: cards.map(({ address }) => ({ targetVm: "vm", allow: [{ address }] })),
  acpiPassthrough: [{ targetVm: "vm", allow: [{ acpiTable: TABLE }] }],
});

const giveToVm = (...cards) => reload(configFor(...cards));

async function reload(config) {
  await daemon.writeConfig(config);
  expect(await lab.api({ action: "reload" })).toMatchObject({ result: "ok" });
}

/** An ACPI table that is only a header. */
function emptyTable(signature) {
  const table = Buffer.alloc(36);
  table.write(signature);
  table.writeUInt32LE(table.length, 4);
  table[9] = -table.reduce((sum, byte) => sum + byte);
  return table;
}

beforeAll(async () => {
  [first] = await lab.plugCard([{ driver: "e1000e" }], 0);
  third = await lab.plugNic(2);
  await lab.writeFile(TABLE, emptyTable("NHLT"));
  daemon = await lab.startDaemon({ config: configFor() });
});

afterEach(async () => {
  await vm.kill();
  await giveToVm();
});

test("a card is hot-plugged only where the guest sees it, and stays until the VM stops", async () => {
  await vm.start([], { sandbox: true });
  await vm.guest();
  await giveToVm(third);
  await expect.poll(() => statusOf(third)).toMatchObject(status("failed", "only at 01:00.0"));
  await giveToVm(first, third);
  await expect.poll(() => statusOf(first)).toMatchObject(status("attached"));
  await expect.poll(guestCards).toBe(first.address);

  expect(await lab.api({ action: "pci_attach", address: third.address })).toMatchObject({ code: "unsupported" });
  expect(await lab.api({ action: "pci_detach", address: first.address })).toMatchObject({ code: "unsupported" });
  expect(await guestCards()).toBe(first.address);
  expect(await lab.api({ action: "pci_attach", address: first.address })).toMatchObject({ result: "ok" });
});

test("a card that comes before the guest is ready is not called attached, and no retry kills the VM", async () => {
  await vm.start(["--suspended", "--no-usb"]);
  await giveToVm(first);
  await expect.poll(vm.log.bind(vm)).toContain("slot is not enabled by the guest");
  await vm.client("resume", "--full");
  expect(await guestCards()).toBe("");
  await daemon.stop();
  daemon = await lab.startDaemon();
  expect(await lab.api({ action: "pci_attach", address: first.address })).toMatchObject({ code: "unsupported" });
  expect(await statusOf(first)).toMatchObject(status("failed", "cannot see"));
  expect(vm.process.running()).toBe(true);

  // What the daemon must never do.
  await vm.client("vfio", "add", `/sys/bus/pci/devices/${first.address}`);
  expect((await vm.process.exited).stderr).toContain("panicked");
});

test("a VM that is started with `vmm args` has its cards, its ACPI table and its mouse", async () => {
  // crosvm does not start with a PS/2 mouse, which has no serial number.
  await lab.plugCard([{ driver: "virtio-mouse-pci", properties: { serial: "1" } }], 3);
  await reload({
    ...configFor(first, third),
    evdevPassthrough: [{ targetVm: "vm", allow: [{ name: "QEMU Virtio Mouse" }] }],
  });
  await daemon.waitForLog(/Virtio Mouse .* is waiting/);
  const args = await lab.run("vhotplugcli -t unix vmm args --vm vm");
  expect(args).toMatch(new RegExp(`^(--vfio \\S+,iommu=viommu ){2}--acpi-table ${TABLE} --input \\S+$`));
  // The other spelling of an option.
  await vm.start(args.replace("--vfio ", "--vfio=").split(" "));
  expect(await guestCards()).toBe(`${first.address}\n${third.address}`);
  expect(await (await vm.guest()).run("ls /sys/firmware/acpi/tables")).toContain("NHLT");
  for (const card of [first, third]) await expect.poll(() => statusOf(card)).toMatchObject(status("attached"));
  expect(vm.log()).not.toContain("handle_hotplug_command");

  const events = await (await vm.guest()).recordInput(/Mouse/);
  await expect.poll(() => lab.moveMouse(7, 0).then(events)).toContainEqual({ type: 2, code: 0, value: 7 });
  const { devices } = await lab.api({ action: "status" });
  expect(devices.filter(({ kind, state }) => kind === "evdev" && state === "attached")).toHaveLength(1);
});
