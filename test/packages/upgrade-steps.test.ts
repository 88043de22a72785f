// The changelog's steps from the last release, installed by npm, to the package.
import { readFileSync } from "node:fs";
import { basename, join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { readBlocks } from "../lab/guides/guide.ts";
import { useLab } from "../lab/harness/index.ts";
import { buildPackage, RELEASE } from "../lab/harness/package.ts";
import { lendNpm, npmOutside } from "../lab/npm-install.ts";
import { arrange, buildLastRelease, config, footprint } from "../lab/upgrade-setup.ts";

const WATCH_GUARD = `while :; do
  read -r open < /sys/bus/usb/devices/usb1/authorized_default; echo $open >> /run/lab/guard.log; sleep 0.1
done`;

const lab = useLab({ shared: true });

afterAll(() => lab.replace());

/** As that release's manual says. */
async function installLastRelease() {
  const folder = await buildLastRelease();
  const { dependencies } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));
  await npmOutside(folder, "pkg", "delete", "scripts.prepare");
  const tarball = await npmOutside(folder, "pack", "--silent");
  await lendNpm(lab, { cached: dependencies });
  await lab.writeFile("/etc/vhotplug/config.json", JSON.stringify(config));
  const script = `npm install --global /opt/vhotplug/${basename(folder)}/${tarball}
    cp "$(npm root --global)/vhotplug/systemd/vhotplug.service" /etc/systemd/system/
    systemctl daemon-reload; systemctl enable --now vhotplug`;
  await lab.run(script, { timeoutMs: 600_000 });
}

test("nothing is lost or replugged, and USB is never open", async () => {
  await buildPackage();
  const scene = await arrange(lab, installLastRelease);
  const states = async () =>
    (await lab.api({ action: "status" })).devices.map(({ sys_name, state, vm }) => `${sys_name} ${state} ${vm}`).sort();
  const program = () => lab.run("cat /proc/$(systemctl show -P MainPID vhotplug)/cmdline");
  const before = { states: await states(), footprint: await footprint(lab, scene) };
  expect(await program()).toContain("/usr/local/");

  await lab.spawn(["sh", "-c", WATCH_GUARD]);
  await lab.run(`node /opt/vhotplug/dist/vhotplug.cjs check; ln -s ${RELEASE} /run/lab/release`);
  const [steps] = readBlocks(readFileSync(new URL("../../CHANGELOG.md", import.meta.url), "utf8"));
  await lab.run(`cd /run/lab\n${steps.text}`, { timeoutMs: 600_000 });

  expect(await program()).toContain("/usr/lib/vhotplug/");
  await expect.poll(states).toEqual(before.states);
  expect(await footprint(lab, scene)).toBe(before.footprint);
  expect(await lab.run("sort -u /run/lab/guard.log")).toBe("0");
  expect(await lab.attribute(`${scene.stranger.sysPath}/authorized`)).toBe("0");
  expect(await lab.run("realpath -e /etc/systemd/system/sysinit.target.wants/vhotplug.service")).toBe(
    "/usr/lib/systemd/system/vhotplug.service",
  );

  await scene.lentAlways.unplug();
  const lentAgain = await lab.plugUsb("kbd", { port: 7, serial: "S7" });
  await expect.poll(() => scene.work.openUsbNodes()).toContain(lentAgain.node);
});
