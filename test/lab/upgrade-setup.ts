// One device for each thing that a daemon stores. test/fixtures/format-1 holds what c79c8b9 wrote for this set-up.
import type { Lab } from "./harness/lab.ts";
import { vmSocket } from "./harness/vms/vm.ts";
import { waitFor } from "./harness/wait.ts";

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
  general: { api: { transports: ["unix"] } },
};

export async function arrange(lab: Lab) {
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
  const work = await lab.startVm("work", { rootPorts: 1 });
  const play = await lab.startVm("play");
  const card = await lab.plugNic(0);
  const daemon = await lab.startDaemon({ config });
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
  return { daemon, work, play, card, chosen, detached, suspended, allowedAlways, allowedOnce };
}
