// The lab is not NixOS. Nix evaluates the page's files outside it, and the lab runs what the module makes of them.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { repoRoot, runOnHost } from "../harness/host.ts";
import { useLab } from "../harness/index.ts";
import { makeTempDir } from "../harness/qemu.ts";
import { expectUsb } from "../qemu-usb.ts";
import { Guide, settled } from "./guide.ts";

const lab = useLab({ shared: true });

afterAll(() => lab.run("rm -rf /run/vms /etc/vhotplug.conf"));

async function evaluate(files: Record<string, string>) {
  const folder = makeTempDir();
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text);
  const nix = ["nix-instantiate", "--store", "dummy://", "--eval", "--strict", "--json"];
  const file = join(repoRoot, "test/lab/guides/nixos-laptop.nix");
  return JSON.parse(await runOnHost([...nix, file, "--arg", "flake", join(folder, "flake.nix")]));
}

test("the page's NixOS settings give each VM its devices, and the kill switch holds", async () => {
  const guide = new Guide(lab, "nixos-laptop");
  const { execStart, config } = await evaluate({
    "flake.nix": guide.take("`flake.nix`").text,
    "devices.nix": guide.take("`devices.nix`").text,
    "configuration.nix": "{ }",
  });
  const [, flag, path, ...args] = execStart.split(" ");
  expect([flag, path]).toEqual(["--config", "/etc/vhotplug/config.json"]);
  const card = await lab.plugNic(0);
  const plugCamera = () =>
    lab.plugGadget({ vendorId: "046d", productId: "0825", serial: "A1B2", interfaces: ["0e:01:00"], port: 0 });
  let camera = await plugCamera();
  guide.substitute(" 3-1", ` ${camera.sysName}`);
  const stick = await lab.plugUsb("storage", { port: 2 });
  await lab.startDaemon({ config, args });
  await lab.run(["vhotplug", "check", "--config", path]);

  const options = guide.take("-qmp").text;
  await lab.run("mkdir /run/vms");
  const start = (name) => lab.startVm(name, { usbPorts: 0, args: options.replace("net", name).trim().split(/\s+/) });
  const [net, calls, work] = [await start("net"), await start("calls"), await start("work")];
  await settled(lab, "attached", card, camera, stick);
  await guide.run("status");
  expect(await net.devices()).toMatchObject([{ type: "vfio-pci" }]);
  await expectUsb(calls, camera);
  await expectUsb(work, stick);

  await guide.run("usb detach");
  await expectUsb(calls);
  await camera.unplug();
  camera = await plugCamera();
  await settled(lab, "detached", camera);
  await expectUsb(calls);
  await guide.run("usb attach");
  await expectUsb(calls, camera);

  for (const vm of [net, calls, work]) await vm.quit();
  await guide.run("pci release");
  expect(await card.driver()).toBe("e1000");

  await guide.save("/etc/vhotplug.conf");
  await guide.run("vhotplug check");
  guide.expectNothingLeft();
});
