// The lab has no npm and no network. So the page's npm commands run outside it, with a prefix of their own, and the
// lab gets that prefix as its /usr/local.
import { execFile } from "node:child_process";
import { chmodSync, existsSync, mkdtempSync, rmSync } from "node:fs";
import { basename, join } from "node:path";
import { promisify } from "node:util";
import { afterAll, afterEach, beforeAll, expect, inject, test } from "vitest";
import { commitWorkTree, userEnv } from "../../support/fresh-clone.ts";
import { installUnit } from "../harness/daemon.ts";
import { useLab } from "../harness/index.ts";
import { linkCommands } from "../harness/product.ts";
import { makeTempDir } from "../harness/qemu.ts";
import { defineDomain, type LibvirtDomain, startLibvirtd } from "../harness/vms/libvirt.ts";
import { Guide, settled } from "./guide.ts";

const MODULES = "/usr/local/lib/node_modules";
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

function runOutside(script: string, cwd: string, prefix: string) {
  const settings = { prefix, prefer_offline: "true", audit: "false" };
  const variables = Object.entries(settings).map(([name, value]) => [`npm_config_${name}`, value]);
  const env = { ...userEnv, ...Object.fromEntries(variables) };
  return promisify(execFile)("sh", ["-ec", `sudo() { "$@"; }\n${script}`], { cwd, env });
}

async function mountPrefix(prefix: string) {
  chmodSync(prefix, 0o755);
  const shared = `/opt/vhotplug/${basename(prefix)}`;
  await lab.run(`
    mount --mkdir --bind ${shared}/lib/node_modules ${MODULES}
    cp -P --remove-destination ${shared}/bin/* /usr/local/bin`);
}

async function imitateReboot() {
  await haos.virsh("destroy");
  await lab.run("systemctl stop vhotplug; rm -r /run/vhotplug; systemctl start vhotplug");
  await haos.virsh("start");
}

beforeAll(async () => {
  await lab.writeFile("/usr/local/bin/npm", `#!/bin/sh\n[ "$*" = "root --global" ] && echo ${MODULES}\n`, 0o755);
  await lab.run("rm -r /etc/systemd/system/vhotplug.service*; systemctl daemon-reload");
  await startLibvirtd(lab);
  haos = await defineDomain(lab, "haos");
  await haos.virsh("start");
});

afterAll(async () => {
  await installUnit(lab);
  await lab.run(`rm /usr/local/bin/npm; ${linkCommands}; systemctl daemon-reload`);
});

afterEach(async ({ task }) => {
  if (task.result?.state === "fail") {
    console.error(await lab.run("journalctl -u vhotplug -n 60 -o cat"));
    await lab.exec("systemctl disable --now vhotplug");
  }
  await lab.exec(`umount --lazy ${MODULES}`);
});

test("installed from a tarball, it keeps a stick in its VM", async () => {
  const guide = new Guide(lab, "home-server");
  const clone = makeTempDir();
  const prefix = mkdtempSync(join(inject("labProduct"), "installed-"));
  commitWorkTree(clone);
  const fromTarball = guide.take("npm pack");
  // The system tests install it in this other way.
  expect(guide.take("git+file:").text).toContain("npm install --global --install-links git+file://");
  await runOutside(fromTarball.text, clone, prefix);
  rmSync(clone, { recursive: true });
  await mountPrefix(prefix);

  await guide.run("systemctl enable");
  expect(await lab.run("systemctl is-enabled vhotplug; readlink -f /usr/local/bin/vhotplug")).toBe(
    `enabled\n${MODULES}/vhotplug/dist/vhotplug.cjs`,
  );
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

  await imitateReboot();
  await expectInVm();

  const [{ added, last_seen }] = await loans();
  guide.substitute("2026-12-24  2026-12-24", `${added.slice(0, 10)} ${last_seen.slice(0, 10)}`);
  await guide.run("answers delete");
  expect([await haos.openUsbNodes(), await stick.drivers()]).toEqual([[], ["cdc_acm", "cdc_acm"]]);
  expect(await loans()).toEqual([]);
  await stick.unplug();

  await guide.run("systemctl disable");
  expect(await lab.run("find /etc/systemd /var/lib -maxdepth 3 -name 'vhotplug*'")).toBe("");
  await runOutside(guide.take("npm uninstall").text, prefix, prefix);
  expect(existsSync(join(prefix, "lib/node_modules/vhotplug"))).toBe(false);
  guide.expectNothingLeft();
});
