import { beforeAll, expect, test } from "vitest";
import { offerPackage, useLab } from "../harness/index.ts";
import { defineDomain, type LibvirtDomain, startLibvirtd } from "../harness/vms/libvirt.ts";
import { Guide, settled } from "./guide.ts";

const STICK = {
  vendorId: "1cf1",
  productId: "0030",
  product: "ConBee II",
  serial: "DE2418937",
  interfaces: ["serial" as const],
};

const lab = useLab({ shared: true });
let haos: LibvirtDomain;

const loans = async () => (await lab.api({ action: "answers_list" })).answers;

beforeAll(async () => {
  await offerPackage(lab);
  await startLibvirtd(lab);
  haos = await defineDomain(lab, "haos");
  await haos.virsh("start");
});

// package.test.ts has the reboot.
test("installed from the package, it keeps a stick in its VM", async () => {
  const guide = new Guide(lab, "home-server");
  await guide.run("apt install");
  let stick = await lab.plugGadget({ ...STICK, port: 0 });
  const expectInVm = async () => {
    await settled(lab, "attached", stick);
    expect(await haos.openUsbNodes()).toEqual([stick.node]);
  };
  guide.substitute(" 3-1", ` ${stick.sysName}`);
  await settled(lab, "host", stick);
  await expect.poll(async () => (await lab.api({ action: "status" })).vms).toMatchObject([{ state: "running" }]);
  await guide.run("status");
  await guide.run("--permanent");
  guide.substitute("ea4ebf7c", (await loans())[0].id);
  await expectInVm();

  await stick.unplug();
  stick = await lab.plugGadget({ ...STICK, port: 1 });
  guide.substitute(" 5-1", ` ${stick.sysName}`);
  await expectInVm();
  await guide.run("status");

  const [{ added, last_seen }] = await loans();
  guide.substitute("2026-12-24  2026-12-24", `${added.slice(0, 10)} ${last_seen.slice(0, 10)}`);
  await guide.run("answers delete");
  expect([await haos.openUsbNodes(), await stick.drivers()]).toEqual([[], ["cdc_acm", "cdc_acm"]]);
  expect(await loans()).toEqual([]);
  await stick.unplug();

  await guide.run("apt purge");
  expect(await lab.exists("/var/lib/vhotplug")).toBe(false);
  guide.expectNothingLeft();
});
