// Plugs, starts and idleness with two confined domains. The peer is what people use: a udev rule that runs virsh.
import { setTimeout as sleep } from "node:timers/promises";
import { type Lab, waitFor } from "../../test/lab/harness/index.ts";
import { defineDomain, type LibvirtDomain, startLibvirtd } from "../../test/lab/harness/vms/libvirt.ts";
import { mebibytes, median, type Row, withSpread } from "../figure.ts";
import { WATCH_SECONDS, watchIdle } from "../process-usage.ts";
import { watchUdev } from "./hotplug.ts";
import { CONFIG_PATH, DEVICE_OPENED, forget, LOG_DIR, launch, launchUntilReady } from "./rig.ts";

export const LIBVIRT_FIGURES = ["libvirt-plug", "libvirt-start", "libvirt-idle"];

/** Counted in instructions, samples hardly differ. */
const PLUGS = process.env.VHOTPLUG_LAB_ICOUNT ? 3 : 9;
const STARTS = 3;
const STOPPED_DOMAINS = 200;
/** The lab has one processor, so it is seldom looked into while it works. */
const QUIET_MS = 1500;
/** `launch` adds `-c CONFIG -a`, which this drops. */
const WITHOUT_CONFIG = "sh -c 'exec vhotplug -a' --";

/** Each contestant serves one root port. */
const PORTS = { ours: 1, stuck: 2, floor: 3, script: 4 };
const RULE_PATH = "/run/udev/rules.d/90-lend.rules";
const RULE = `ACTION=="add|remove", SUBSYSTEM=="usb", KERNEL=="1-${PORTS.script}", RUN+="/bin/sh /run/lab/lend"\n`;
const SCRIPT = `
[ $ACTION = remove ] && exec virsh detach-device-alias work ua-lent --live
exec virsh attach-device work /dev/stdin --live <<XML
<hostdev type='usb'><source><address bus='1' device='$((1$DEVNUM - 1000))'/></source><alias name='ua-lent'/></hostdev>
XML
`;

/** Runs `cause`, and resolves to when the QEMU of "work" next opens a USB device, in milliseconds since the epoch. */
async function nextOpen(lab: Lab, cause: () => Promise<unknown>): Promise<number> {
  const opens = async (): Promise<RegExpExecArray[]> => [
    ...(await lab.readFile("/var/log/libvirt/qemu/work.log")).matchAll(new RegExp(`@([\\d.]+):${DEVICE_OPENED}`, "g")),
  ];
  const before = (await opens()).length;
  await cause();
  const line = await waitFor("QEMU to open the device", () =>
    sleep(QUIET_MS).then(async () => (await opens())[before]),
  );
  return Number(line[1]) * 1000;
}

async function plugRows(lab: Lab, work: LibvirtDomain, stuck: LibvirtDomain, floorCommand: string): Promise<Row[]> {
  const lastEvent = await watchUdev(lab);
  const hasEntry = async (): Promise<boolean> => (await work.liveXml()).includes("<hostdev");
  const timePlug = async (port: number): Promise<number> => {
    const mouse = { driver: "usb-mouse", id: "plug-timed", bus: "xhci.0", port: String(port) };
    const time = (await nextOpen(lab, () => lab.qmp.execute("device_add", mouse))) - (await lastEvent("KERNEL"));
    await waitFor("the attach", hasEntry);
    await lab.qmp.execute("device_del", { id: mouse.id });
    await waitFor("the detach", async () => !(await hasEntry()));
    await lab.run(["udevadm", "settle"]);
    return time;
  };
  /** In turns, so that a change in the machine's load affects all alike. */
  const timePlugs = async (ports: number[]): Promise<number[][]> => {
    const samples = ports.map((): number[] => []);
    for (let round = 0; round < PLUGS; round++) {
      for (const [index, port] of ports.entries()) samples[index]?.push(await timePlug(port));
    }
    return samples;
  };

  await lab.writeFile("/run/lab/lend", SCRIPT);
  await lab.writeFile(RULE_PATH, RULE);
  await lab.run("udevadm control --reload");
  const usbPassthrough = Object.entries({ work: PORTS.ours, stuck: PORTS.stuck }).map(([targetVm, port]) => ({
    targetVm,
    allow: [{ bus: 1, port }],
  }));
  await lab.writeFile(CONFIG_PATH, JSON.stringify({ usbPassthrough, general: { discoverVms: true } }));
  const daemons = [await launchUntilReady(lab, `${floorCommand} 1-${PORTS.floor}`)];
  await lab.run(`rm ${LOG_DIR}/daemon`);
  daemons.push(await launchUntilReady(lab, "vhotplug"));
  const [ours = [], floor = [], peer = []] = await timePlugs([PORTS.ours, PORTS.floor, PORTS.script]);

  await lab.run(`kill -STOP ${await stuck.pid()}`);
  const waiting = await lab.plugUsb("mouse", { port: PORTS.stuck });
  await waitFor("libvirt to wait for QEMU", async () => (await stuck.virsh("domcontrol")).startsWith("occupied"));
  const [frozen = [], frozenFloor = []] = await timePlugs([PORTS.ours, PORTS.floor]);
  await lab.run(`kill -CONT ${await stuck.pid()}; rm ${RULE_PATH}; udevadm control --reload`);
  await waiting.unplug();
  for (const daemon of daemons) await forget(lab, daemon);

  return [
    ratioRow("libvirt: kernel event to QEMU's open, against the script", ours, peer),
    ratioRow("The same, against the floor", ours, floor, 1.15),
    ratioRow("The same while another domain is frozen", frozen, frozenFloor, 1.15),
  ];
}

async function startRow(lab: Lab, work: LibvirtDomain): Promise<Row> {
  const { node } = await lab.plugUsb("mouse", { port: 5, serial: "lent" });
  const timeStarts = async (): Promise<number[]> => {
    const samples = [];
    while (samples.length < STARTS) {
      const daemon = await launch(lab, WITHOUT_CONFIG);
      const lend = (): Promise<unknown> => lab.api({ action: "usb_attach", device_node: node, vm: "work" });
      const openedAt = await nextOpen(lab, () => waitFor("the API", () => lend().catch(() => null)));
      samples.push(openedAt - daemon.startedAt);
      await lab.api({ action: "usb_release", device_node: node });
      await forget(lab, daemon);
    }
    return samples;
  };
  const none = await timeStarts();
  const definition = (await work.virsh("dumpxml", "--inactive")).replace(/<uuid>.*/, "");
  const commands = [];
  for (let index = 0; index < STOPPED_DOMAINS; index++) {
    await lab.writeFile(`/run/lab/off/${index}`, definition.replace("<name>work", `<name>off-${index}`));
    commands.push(`define /run/lab/off/${index}`);
  }
  await lab.run(["virsh", commands.join(";")], { timeoutMs: 300_000 });
  return ratioRow(
    `Start to a loan with ${STOPPED_DOMAINS} stopped domains, against none`,
    await timeStarts(),
    none,
    1.5,
  );
}

async function idleRows(lab: Lab): Promise<Row[]> {
  const daemon = await launchUntilReady(lab, WITHOUT_CONFIG);
  const { pid } = daemon.process;
  const { wakeUps, residentBytes } = await watchIdle(lab, pid);
  const processes = 1 + Number((await lab.exec(`pgrep -cP ${pid}`)).stdout);
  await forget(lab, daemon);
  const figure = "Idle with no config and two domains";
  return [
    {
      figure,
      ours: `${mebibytes(residentBytes)}, processes: ${processes}`,
      target: "one process, under 68 MiB",
      met: processes === 1 && residentBytes < 68 * 2 ** 20,
    },
    { figure: `Its wake-ups in ${WATCH_SECONDS} seconds`, ours: String(wakeUps), target: "none", met: wakeUps === 0 },
  ];
}

function ratioRow(figure: string, ours: number[], other: number[], limit?: number): Row {
  const ratio = median(ours) / median(other);
  const shown = `${withSpread(ours)}: ${ratio.toFixed(2)}x`;
  const row = { figure, ours: shown, peer: withSpread(other) };
  return limit === undefined ? row : { ...row, target: `at most ${limit}x`, met: ratio <= limit };
}

export async function measureLibvirt(lab: Lab, wanted: string[], floorCommand: string): Promise<Row[]> {
  await lab.run(["mkdir", "-p", LOG_DIR]);
  await startLibvirtd(lab);
  const [work, stuck] = [await defineDomain(lab, "work"), await defineDomain(lab, "stuck")];
  for (const domain of [work, stuck]) await domain.virsh("start");
  await work.virsh("qemu-monitor-command", "--hmp", `trace-event ${DEVICE_OPENED} on`);
  const rows = [
    ...(wanted.includes("libvirt-idle") ? await idleRows(lab) : []),
    ...(wanted.includes("libvirt-plug") ? await plugRows(lab, work, stuck, floorCommand) : []),
    ...(wanted.includes("libvirt-start") ? [await startRow(lab, work)] : []),
  ];
  await lab.reset();
  return rows;
}
