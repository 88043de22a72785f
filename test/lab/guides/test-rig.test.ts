import { expect, test } from "vitest";
import { type GadgetOptions, installPackage, type UsbDevice, useLab, type Vm } from "../harness/index.ts";
import { expectUsb, renumbered } from "../qemu-usb.ts";
import { Guide, settled } from "./guide.ts";

const PI = { vendorId: "2e8a", manufacturer: "Raspberry Pi" };
const PICO: GadgetOptions = { ...PI, productId: "000a", product: "Pico", interfaces: ["serial"] };
const BOOT_LOADER: GadgetOptions = { ...PI, productId: "0003", product: "RP2 Boot", interfaces: ["storage"] };
/** With this trace event, a QEMU reports every USB device that it ever opens, however briefly. */
const OPENED = "usb_host_open_success";

const lab = useLab();

function expectEverOpened(vm: Vm, ...devices: UsbDevice[]) {
  const opened = [...vm.process.output.stderr.matchAll(new RegExp(`${OPENED} dev (\\d+):(\\d+)`, "g"))];
  const numbers = devices.map(({ node }) => node.split("/").slice(-2).map(Number));
  expect
    .soft(
      opened.map((match) => match.slice(1).map(Number)),
      vm.name,
    )
    .toEqual(numbers);
}

async function startJob(vm: Vm, says: string) {
  const command = ["sh", "-c", 'echo "$$ has $VHOTPLUG_SERIAL" >&2; exec sleep 600'];
  const job = await lab.spawn(["vhotplugcli", "usb", "run", "--tag", "boards", "--vm", vm.name, "--", ...command]);
  await expect.poll(() => job.output.stderr).toContain(says);
  return job;
}

test("three jobs share two boards through a power cycle, a boot loader, a crash of the daemon and a kill", async () => {
  const guide = new Guide(lab, "test-rig");
  await installPackage(lab);
  const options = `${guide.take("-qmp").text} -trace ${OPENED}`;
  const startVm = (name: string) =>
    lab.startVm(name, { usbPorts: 0, args: options.replace("job1", name).split(/\s+/) });
  const vms = [await startVm("job1"), await startVm("job2"), await startVm("job3")];
  const a = await lab.plugGadget({ ...PICO, port: 0, serial: "E661A" });
  const b = await lab.plugGadget({ ...PICO, port: 1, serial: "E661B" });
  await settled(lab, "host", a, b);
  guide.substitute("pci-0000:00:14.0/3", "platform-dummy_hcd.0/1");
  guide.substitute(" 3-1", ` ${a.sysName}`);

  await guide.run("usb inspect");
  await guide.save("/etc/vhotplug/config.yaml");
  await guide.run("systemctl reload");
  await settled(lab, "choosing", a, b);
  await lab.run("dmesg --clear");
  await guide.save("/usr/local/bin/test-board");
  const before = await lab.now();
  await guide.run("usb run");
  const after = await lab.now();
  const cycled = await renumbered(lab, a);
  expect(cycled.node).not.toBe(a.node);
  await expectUsb(vms[0]);

  // The board that has been connected for longer goes first.
  const second = await startJob(vms[1], "has E661B");
  const first = await startJob(vms[0], "has E661A");
  const third = await startJob(vms[2], "Waiting");
  await b.unplug();
  const bootLoader = await lab.plugGadget({ ...BOOT_LOADER, port: 1 });
  await expectUsb(vms[1], bootLoader);

  await lab.run("systemctl kill --signal=KILL vhotplug; systemctl restart vhotplug");
  const theft = await lab.api({ action: "usb_attach", device: "E661A", vm: "job3" });
  expect(theft).toMatchObject({ code: "in_use", error: expect.stringContaining(`pid ${first.pid}`) });
  await bootLoader.unplug();
  const flashed = await lab.plugGadget({ ...PICO, port: 1, serial: "E661B" });
  await expectUsb(vms[1], flashed);

  await first.signal("SIGKILL");
  await expect.poll(() => third.output.stderr).toContain("has E661A");
  await expect.poll(() => lab.exists(`/proc/${first.output.stderr.match(/(\d+) has/)[1]}`)).toBe(false);
  await expectUsb(vms[0]);
  await expectUsb(vms[2], cycled);
  for (const job of [second, third]) await job.signal("SIGTERM");
  for (const job of [second, third]) expect((await job.exited).code, job.output.stderr).toBe(143);
  for (const vm of vms) await expectUsb(vm);
  expectEverOpened(vms[0], a, cycled, cycled);
  expectEverOpened(vms[1], b, bootLoader, flashed);
  expectEverOpened(vms[2], cycled);
  expect(await lab.run("dmesg")).not.toMatch(/usb-storage|ttyACM/);

  const { entries } = await lab.api({ action: "history", device: "E661A" });
  const [unplug, ...later] = entries.slice(entries.findIndex(({ event }) => event === "unplugged"));
  expect(later.map(({ event }) => event)).toContain("started");
  expect(Date.parse(unplug.time)).toSatisfy((time: number) => time > before && time < after);
  guide.substitute("2026-03-14 02:10:07", (await lab.run(`date -d ${unplug.time} '+%F %T'`)).trim());
  await guide.run("history");

  for (const vm of vms) await vm.quit();
  await guide.run("sudo rm");
  for (const board of [a, flashed]) await expect.poll(board.drivers).toEqual(["cdc_acm", "cdc_acm"]);
  guide.expectNothingLeft();
});
