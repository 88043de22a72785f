// The cases follow one another on one desktop.
import { readFileSync } from "node:fs";
import { afterAll, afterEach, beforeAll, expect, test } from "vitest";
import { desktopLogs, expectUsers, plugDisplay, SOUND, startDesktop } from "../desktop.ts";
import { installPackage, type PciDevice, useLab, waitFor } from "../harness/index.ts";
import { defineDomain, LIBVIRT_HOOK, type LibvirtDomain, startLibvirtd } from "../harness/vms/libvirt.ts";
import { Guide } from "./guide.ts";

const ON_HOST = ["bochs-drm", "snd_ens1370"];
const ON_VFIO = ["vfio-pci", "vfio-pci"];
/** What a guest writes to the `pc` machine's ACPI register to switch itself off. */
const POWER_OFF = "o /h 0x604 0x2000";

const lab = useLab({ shared: true });
const guide = new Guide(lab, "gaming-vm");
let card: PciDevice[];
let win11: LibvirtDomain;
let steam: LibvirtDomain;
let hostdevs: string;

const drivers = () => Promise.all(card.map((part) => part.driver()));
const weston = async () => (await lab.exec("pidof weston")).stdout.trim();
const doctor = async () => (await lab.exec("vhotplug doctor")).stdout;
const log = () => lab.run("journalctl -u vhotplug -o cat");
const desktopStarts = async () => (await log()).match(/Starting display-manager/g)?.length;

async function define(name: string, devices: string) {
  const domain = await defineDomain(lab, name);
  const path = `/run/lab/${name}.xml`;
  await lab.writeFile(path, (await lab.readFile(path)).replace("</devices>", `${devices}</devices>`));
  await lab.run(["virsh", "define", path]);
  return domain;
}

async function expectDesktop() {
  await expectUsers(lab, card, "weston", "wireplumber", "alsactl");
  expect(await drivers()).toEqual(ON_HOST);
  expect(await lab.attribute("/sys/class/vtconsole/vtcon1/bind")).toBe("1");
}

/** Both functions, the keyboard and the mouse. */
async function expectIn(domain: LibvirtDomain) {
  const held = async () =>
    (await domain.openFiles())
      .join()
      .match(/vfio-device|input\/event/g)
      ?.sort();
  await expect.poll(held).toEqual(["input/event", "input/event", "vfio-device", "vfio-device"]);
  expect(await drivers()).toEqual(ON_VFIO);
}

beforeAll(async () => {
  card = await plugDisplay(lab, 0, SOUND);
  await startLibvirtd(lab);
  await installPackage(lab);
  await startDesktop(lab);
});

afterEach(async ({ task }) => {
  if (task.result?.state === "fail") console.error(await desktopLogs(lab));
});

afterAll(() => lab.replace());

test("from init and one reload, a domain takes the card from the desktop, and gives it back", async () => {
  // The lab's domains have one PCI bus.
  guide.substitute("bus='5' slot='0'", "bus='0' slot='9'");
  hostdevs = guide.take("virsh edit").text;
  win11 = await define("win11", hostdevs);
  // As virt-manager writes it.
  steam = await define("steam", hostdevs.replaceAll("managed='no'", "managed='yes'"));
  await expectDesktop();
  await guide.run("init --gaming");
  guide.substitute("IOMMU group 14", `IOMMU group ${await lab.linkName(`${card[0].sysPath}/iommu_group`)}`);
  guide.substitute("pid 337", `pid ${await weston()}`);
  await guide.run("doctor");

  await guide.run("virsh start");
  await expectIn(win11);
  expect(await weston()).toBe("");
  await expect(steam.virsh("start")).rejects.toThrow(/win11 has .* at 0000:01:00.0; shut win11 down first/);
  await expectIn(win11);

  await win11.virsh("qemu-monitor-command", "--hmp", POWER_OFF).catch(() => {});
  await expectDesktop();
  await guide.run("lspci");
});

test("the card passes straight on to a domain that starts as the first ends, and returns after kill -9", async () => {
  const before = await desktopStarts();
  await steam.virsh("start");
  await expectIn(steam);
  const pid = Number(await steam.pid());
  const next = win11.virsh("start");
  await waitFor("the second start", async () => (await log()).includes("The start of win11 waits"));
  await lab.signal(pid, "SIGTERM");
  await next;
  await expectIn(win11);
  expect([await weston(), await desktopStarts()]).toEqual(["", before]);

  await lab.signal(Number(await win11.pid()), "SIGKILL");
  await expectDesktop();
});

test("a domain with autostart gets the card, which returns although the daemon was down at its end", async () => {
  await steam.virsh("autostart");
  await lab.run("systemctl stop libvirtd; rm -f /run/libvirt/qemu/autostarted; systemctl start libvirtd");
  await expectIn(steam);
  await lab.run("systemctl kill --signal=STOP vhotplug");
  await lab.signal(Number(await steam.pid()), "SIGKILL");
  await lab.run("systemctl kill --signal=KILL vhotplug");
  await expectDesktop();
});

test("the desktop survives a start that is refused, and returns after one that fails", async () => {
  const before = await weston();
  const other = await define("other", hostdevs);
  await expect(other.virsh("start")).rejects.toThrow(/keeps it for win11 or steam/);
  const service = await lab.spawn(["sh", "-c", "exec sleep 600 < /dev/dri/card0"]);
  await expect(win11.virsh("start")).rejects.toThrow(/sleep \(pid \d+\) has \/dev\/dri\/card0 open/);
  await lab.run(`cp -p ${LIBVIRT_HOOK} /run/lab/hook; mv /run/lab/hook ${LIBVIRT_HOOK}`);
  await lab.run(`tr -d '\\n' < /run/lab/steam.xml | sed 's,<hostdev.*</hostdev>,,' | virsh define /dev/stdin`);
  const report = await doctor();
  expect(report).toMatch(/warning .* sleep \(pid \d+\) has \/dev\/dri\/card0 open\n.*fix: end it/);
  expect(report).toMatch(/warning .* has not looked for hooks .*\n.*fix: systemctl reload libvirtd/);
  expect(report).toMatch(/warning +vm steam +0000:01:00.0 is not in its definition/);
  await service.kill();
  await lab.run("systemctl reload libvirtd");
  expect(await doctor()).toContain(`${LIBVIRT_HOOK} is loaded`);
  expect([await weston(), await drivers()]).toEqual([before, ON_HOST]);

  await lab.run(`sed 's,</source>,&<rom file="/no.rom"/>,' /run/lab/steam.xml | virsh define /dev/stdin`);
  await expect(steam.virsh("start")).rejects.toThrow(/no\.rom/);
  await expectDesktop();
  expect(await weston()).not.toBe(before);

  await win11.virsh("start");
  await expectIn(win11);
  await win11.virsh("destroy");
  await expectDesktop();
});

test("with the manual's udev rule, a desktop on another card keeps running", async () => {
  const manual = readFileSync(new URL("../../../docs/reference/pci.md", import.meta.url), "utf8");
  await lab.writeFile("/etc/udev/rules.d/72-vhotplug.rules", /^SUBSYSTEM==.*\n/m.exec(manual)[0]);
  const second = await plugDisplay(lab, 1);
  // In place of the reboot.
  await lab.run(`
    systemctl stop display-manager
    udevadm control --reload; udevadm trigger --settle --subsystem-match=drm
    systemctl start display-manager`);
  await expectUsers(lab, second, "weston");
  const before = await weston();

  await win11.virsh("start");
  await expectIn(win11);
  await win11.virsh("destroy");
  await expectUsers(lab, card, "wireplumber");
  expect([await weston(), await drivers()]).toEqual([before, ON_HOST]);
  expect(await lab.run("loginctl list-seats --no-legend")).toBe("seat0");
  await guide.run("sudo rm");
  guide.expectNothingLeft();
});
