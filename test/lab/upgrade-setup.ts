// One device for each thing that a daemon stores. test/fixtures/format-1 holds what c79c8b9 wrote for those of this
// set-up that it knew: the card and ports 1 to 5.
import { mkdtempSync } from "node:fs";
import { basename, join } from "node:path";
import { inject } from "vitest";
import { repoRoot, runOnHost } from "./harness/host.ts";
import type { Lab } from "./harness/lab.ts";
import { vmSocket } from "./harness/vms/vm.ts";
import { waitFor } from "./harness/wait.ts";

/** The commit of release 2.0.0. A shallow clone lacks it. */
const LAST_RELEASE = "0e7bae30fa011bcdf3dcfa435226fc40500e0e15";

/** Builds it from the history, with this checkout's packages. Gives its folder on this machine. */
export async function buildLastRelease(): Promise<string> {
  const folder = mkdtempSync(join(inject("labProduct"), "released-"));
  const script = `
    git -C "$1" archive -o "$PWD/source.tar" ${LAST_RELEASE}
    tar -xf source.tar
    ln -s "$1/node_modules" .
    "$2" --import=tsx scripts/build.ts
    rm node_modules
    ln -s vhotplug.cjs dist/vhotplug`;
  await runOnHost(["sh", "-ec", script, "sh", repoRoot, process.execPath], { cwd: folder });
  return folder;
}

async function startLastRelease(lab: Lab) {
  const dist = `/opt/vhotplug/${basename(await buildLastRelease())}/dist`;
  const daemon = await lab.startDaemon({ config, env: { PATH: `${dist}:/usr/local/bin:/usr/sbin:/usr/bin` } });
  if (!(await lab.run(`cat /proc/${daemon.pid}/cmdline`)).includes(dist)) throw new Error("The wrong build runs");
  return daemon;
}

const atPort = (port) => [{ bus: 1, port }];

export const config = {
  vms: ["work", "play"].map((name) => ({ name, type: "qemu", socket: vmSocket(name) })),
  usbAuthorization: { enable: true, promptTimeout: 600 },
  usbPassthrough: [
    { allowedVms: ["play", "work"], rememberChoice: true, allow: atPort(1) },
    { targetVm: "work", allow: atPort(2) },
    { targetVm: "play", allow: atPort(3) },
  ],
  pciPassthrough: [{ targetVm: "work", hook: "/run/lab/hook", allow: [{ vendorId: "8086", deviceId: "100e" }] }],
  blockPassthrough: [{ targetVm: "work", allow: [{ serial: "disk" }] }],
  general: { api: { transports: ["unix"] } },
};

/** With the last release as the daemon. */
export async function arrange(lab: Lab, start = startLastRelease) {
  const ask = async (request) => {
    const reply = await lab.api(request);
    if (reply.result !== "ok") throw new Error(`${request.action}: ${reply.error}`);
  };
  const reaches = ({ sysName, address }: { sysName?: string; address?: string }, wanted) =>
    waitFor(`${sysName ?? address} to be ${wanted}`, async () => {
      const { devices } = await lab.api({ action: "status" });
      return devices.some(({ sys_name, state }) => sys_name === (sysName ?? address) && state === wanted);
    });
  const plug = async (port, state) => {
    const device = await lab.plugUsb("kbd", { port, serial: `S${port}` });
    await reaches(device, state);
    return device;
  };

  await lab.writeFile("/run/lab/hook", '#!/bin/sh\necho "$1" >> /run/lab/hook.log\n', 0o755);
  const work = await lab.startVm("work", { rootPorts: 2 });
  const play = await lab.startVm("play");
  const card = await lab.plugNic(0);
  const daemon = await start(lab);
  await reaches(card, "attached");

  const chosen = await plug(1, "choosing");
  await ask({ action: "usb_attach", device: chosen.sysName, vm: "work" });
  const detached = await plug(2, "attached");
  await ask({ action: "usb_detach", device: detached.sysName });
  const suspended = await plug(3, "attached");
  await ask({ action: "usb_suspend", vm: "play" });
  const allowedAlways = await plug(4, "asking");
  await ask({ action: "usb_allow", device: allowedAlways.sysName, permanent: true });
  const allowedOnce = await plug(5, "asking");
  await ask({ action: "usb_allow", device: allowedOnce.sysName });
  const lentOnce = await plug(6, "asking");
  await ask({ action: "usb_attach", device: lentOnce.sysName, vm: "work" });
  const lentAlways = await plug(7, "asking");
  await ask({ action: "usb_attach", device: lentAlways.sysName, vm: "work", permanent: true });
  const stranger = await plug(8, "asking");
  const disk = { sysName: basename(await (await lab.plugUsb("storage", { port: 9, serial: "disk" })).blockNode()) };
  await reaches(disk, "attached");
  const inFixtures = { chosen, detached, suspended, allowedAlways, allowedOnce };
  return { daemon, work, play, card, disk, ...inFixtures, lentOnce, lentAlways, stranger };
}

/**
 * A replug would give QEMU new descriptors, and a deauthorization would give the host's keyboards new input devices.
 * A descriptor's path loses its /dev when the daemon that opened it ends.
 */
export const footprint = (lab: Lab, { work }: Awaited<ReturnType<typeof arrange>>) =>
  lab.run(`
    find /proc/${work.pid}/fd -lname '*/bus/usb/*' -o -lname '*vfio*' -o -lname '*/sda' | xargs stat -c '%n %i'
    ls /sys/class/input; cat /run/lab/hook.log`);
