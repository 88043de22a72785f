import { beforeAll, expect, test } from "vitest";
import { offerPackage, useLab } from "../harness/index.ts";
import { defineDomain, type LibvirtDomain, startLibvirtd } from "../harness/vms/libvirt.ts";
import { Guide, STICK, settled } from "./guide.ts";

const lab = useLab({ shared: true });
let haos: LibvirtDomain;

const CLI = "vhotplugcli -t unix";
const loans = async () => (await lab.api({ action: "status" })).loans;
const vms = async () => (await lab.api({ action: "status" })).vms.map(({ name, state }) => `${name} ${state}`);
const labTime = async () => Number(await lab.run("date +%s%3N"));

async function expectMissingAfterRestart(unplugged: number) {
  const restarted = await labTime();
  await lab.writeFile("/etc/vhotplug/config.yaml", "general: { metrics: { enable: true } }\n");
  await lab.run("systemctl restart vhotplug");
  expect(await lab.run(`${CLI} status`)).toMatch(/^usb +- +1cf1:0030 .* missing .* last seen/m);
  const scrape = await lab.connect({ port: 9775 });
  scrape.write("GET /metrics HTTP/1.0\r\nHost: localhost\r\n\r\n");
  await scrape.next((line) => /^vhotplug_loan_state.*ConBee II",vm="haos",state="missing"\} 1/.test(line));
  const { entries } = JSON.parse(await lab.run(`${CLI} history ${STICK.serial} --json`));
  const time = Date.parse(entries.findLast(({ event }) => event === "unplugged").time);
  expect([time > unplugged, time < restarted]).toEqual([true, true]);
}

beforeAll(async () => {
  await offerPackage(lab);
  await startLibvirtd(lab);
  haos = await defineDomain(lab, "haos");
});

// package.test.ts has the reboot.
test("installed from the package, it keeps a stick in its VM from the first start, and through a rename", async () => {
  const guide = new Guide(lab, "home-server");
  await guide.run("apt install");
  let stick = await lab.plugGadget({ ...STICK, port: 0 });
  const expectInVm = async () => {
    await settled(lab, "attached", stick);
    expect(await haos.openUsbNodes()).toEqual([stick.node]);
  };
  guide.substitute(" 3-1", ` ${stick.sysName}`);
  await settled(lab, "host", stick);
  await expect.poll(async () => (await lab.api({ action: "status" })).vms).toMatchObject([{ state: "down" }]);
  await guide.run("status");
  await guide.run("--permanent");
  guide.substitute("ea4ebf7c", (await loans())[0].id);
  await expectInVm();

  const unplugged = await labTime();
  await stick.unplug();
  await expect.poll(loans).toMatchObject([{ state: "missing" }]);
  guide.substitute("2026-12-24 03:12", (await loans())[0].last_seen.slice(0, 16).replace("T", " "));
  await guide.run("--check");
  await expectMissingAfterRestart(unplugged);

  stick = await lab.plugGadget({ ...STICK, port: 1 });
  guide.substitute(" 5-1", ` ${stick.sysName}`);
  await expectInVm();
  await guide.run("status");
  expect(await lab.run(`${CLI} status --check`)).toBe("");

  await haos.virsh("destroy");
  await haos.virsh("domrename", "home");
  const stranger = await defineDomain(lab, "haos");
  await stranger.virsh("start");
  await expect.poll(vms).toEqual(["haos running", "home down"]);
  expect([await stranger.openUsbNodes(), await stick.drivers()]).toEqual([[], ["cdc_acm", "cdc_acm"]]);
  await haos.virsh("start");
  const renamed = async () => lab.openFiles(await lab.attribute("/run/libvirt/qemu/home.pid"));
  await expect.poll(renamed).toContain(stick.node);
  await settled(lab, "attached", stick);
  expect(await stranger.openUsbNodes()).toEqual([]);
  guide.substitute("II  haos", "II  home");

  const [{ added, last_seen }] = await loans();
  guide.substitute("2026-12-24  2026-12-24", `${added.slice(0, 10)} ${last_seen.slice(0, 10)}`);
  await guide.run("answers delete");
  expect(await renamed()).not.toContain(stick.node);
  expect([await loans(), await stick.drivers()]).toEqual([[], ["cdc_acm", "cdc_acm"]]);

  await haos.virsh("destroy");
  await lab.api({ action: "usb_attach", device: STICK.serial, vm: "home", permanent: true });
  await haos.virsh("undefine");
  await expect.poll(loans).toMatchObject([{ state: "orphaned" }]);
  for (const command of [`${CLI} status`, "vhotplug doctor"]) {
    expect((await lab.exec(command)).stdout).toContain("is lent to home, but that VM is gone");
  }
  await stick.unplug();

  await guide.run("apt purge");
  expect(await lab.exists("/var/lib/vhotplug")).toBe(false);
  guide.expectNothingLeft();
});
