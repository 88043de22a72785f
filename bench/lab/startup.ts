// From the start of the daemon's process until QEMU has opened the last of 30 devices that were already there.
import { setTimeout as sleep } from "node:timers/promises";
import { type Lab, type Vm, waitFor } from "../../test/lab/harness/index.ts";
import { comparedRows, type Row } from "../figure.ts";
import {
  assertRunning,
  type Contestants,
  DEVICE_OPENED,
  forget,
  inTurns,
  launch,
  launchUntilReady,
  startTracedVm,
  traceTimes,
  writeConfig,
} from "./rig.ts";

/** The first port of each VM has a full hub on it. */
const PORTS_BY_VM = { one: [1, 2, 3], two: [4, 5, 6], three: [7, 8, 9] };
const HUB_PORTS = [1, 2, 3, 4, 5, 6, 7, 8];
const DEVICES = 30;
const ROUNDS = 5;
const LOOK_EVERY_MS = 2000;

/** So that each daemon finds the devices as the host had them. */
const REBIND = `
  for interface in /sys/bus/usb/devices/1-*:1.0; do
    [ -e $interface/driver ] || echo \${interface##*/} > /sys/bus/usb/drivers_probe
  done
  udevadm settle`;

async function plugDevices(lab: Lab): Promise<void> {
  for (const [hub, ...direct] of Object.values(PORTS_BY_VM)) {
    await lab.plugUsb("hub", { port: hub });
    for (const port of [...direct, ...HUB_PORTS.map((port) => `${hub}.${port}`)]) await lab.plugUsb("mouse", { port });
  }
}

async function timeStart(lab: Lab, command: string): Promise<number> {
  const vms: Vm[] = [];
  for (const name of Object.keys(PORTS_BY_VM)) vms.push(await startTracedVm(lab, name, [DEVICE_OPENED]));
  await lab.run(REBIND);
  const daemon = await launch(lab, command);
  const openedAt = await waitFor(`${DEVICES} attaches`, async () => {
    await sleep(LOOK_EVERY_MS);
    await assertRunning(lab, daemon);
    const times = (await Promise.all(vms.map((vm) => traceTimes(lab, vm, DEVICE_OPENED)))).flat();
    return times.length >= DEVICES && times;
  });
  await forget(lab, daemon);
  for (const vm of vms) await vm.kill();
  return Math.max(...openedAt) - daemon.startedAt;
}

export async function measureStartup(lab: Lab, contestants: Contestants): Promise<Row[]> {
  // A start with nothing to do fills the caches: of pages, of compiled code and of the emulator.
  await writeConfig(lab, {});
  for (const command of Object.values(contestants)) {
    if (command) await forget(lab, await launchUntilReady(lab, command));
  }
  await writeConfig(lab, PORTS_BY_VM);
  await plugDevices(lab);
  const samples = await inTurns(contestants, ROUNDS, (command) => timeStart(lab, command));
  return comparedRows(`${DEVICES} devices already present, to 3 VMs: start to last attach`, samples, 0.4);
}
