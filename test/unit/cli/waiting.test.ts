import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, inject, test } from "vitest";
import { scratchFolder } from "../../fakes/device-files.ts";
import { blockDevice } from "../../fakes/devices.ts";
import { launch } from "../../fakes/served-world.ts";
import { camera, serve } from "../api/support.ts";

const POOL = { allowedVms: ["work", "chat"], chooseVm: "reservation", tag: "cams", allow: [{ interfaceClass: 14 }] };
const JOB = ["sh", "-c", 'echo "job $$"; exec sleep 60'];

async function start(options) {
  const daemon = await serve(options);
  const prefix = [join(inject("dist"), "vhotplugcli.cjs"), "-t", "unix", "-u", daemon.path];
  const cli = (line, ...rest) => launch(process.execPath, [...prefix, ...line.split(" "), ...rest]);
  const job = async (vm) => {
    const running = cli(`usb run --tag cams --vm ${vm} --`, ...JOB);
    await expect.poll(() => running.output).toMatch(/job \d+/);
    return Object.assign(running, { pid: /job (\d+)/.exec(running.output)[1] });
  };
  return { ...daemon, cli, job, program: [process.execPath, ...prefix].join(" ") };
}

const ended = async (running) => [await running.exit, running.output];
/** Nothing may reap an orphan in a container. */
const runs = (pid) => existsSync(`/proc/${pid}`) && !readFileSync(`/proc/${pid}/stat`, "utf8").includes(") Z ");

test("wait returns once a device that comes later is attached, through a lost connection and a silent peer", async () => {
  const { cli, world, restartApi, context } = await start();
  context.peers.loaded = { list: () => new Promise(() => {}) };
  const [usb, disk] = [cli("-d usb wait 046d:0825 --vm chat"), cli("--json block wait sdb")];
  await expect.poll(() => usb.output).toContain('"devices":[]');
  await restartApi();
  world.plug(camera());
  world.plug(blockDevice({ sysName: "sdb", fsLabel: "DATA" }));
  expect(await ended(usb)).toEqual([0, expect.stringContaining("Webcam C270 at 1-1 is attached to chat")]);
  expect(await ended(disk)).toEqual([0, expect.stringContaining('"vm":"work"')]);
});

test("wait says why it fails", async () => {
  const { cli } = await start({ devices: [camera()] });
  const lines = ["1-1 --vm work --timeout 2", "1-9 --timeout 2", "1-1 --vm wrok", "1-1 --timeout 0"];
  expect(await Promise.all(lines.map((line) => ended(cli(`usb wait ${line}`))))).toEqual([
    [1, expect.stringContaining("gave up after 2 s: 1-1 is attached (chat)")],
    [1, expect.stringContaining("no connected device is called 1-9")],
    [1, expect.stringContaining("the VMs are work, chat")],
    [2, expect.stringContaining("from 1 to")],
  ]);
});

test("run tells the command its device, lets it reset that, and ends with its exit code", async () => {
  const { cli, holds, program } = await start({ usbPassthrough: [POOL], devices: [camera({ sysName: "1-2.3" })] });
  const script = `echo $VHOTPLUG_SOCKET $VHOTPLUG_HUB $VHOTPLUG_PORT $VHOTPLUG_SERIAL "$1"
    ${program} usb reset $VHOTPLUG_SYS_NAME && exit 7`;
  const running = cli("usb run --tag cams --vm work -- sh -c", script, "sh", "--help");
  expect(await ended(running)).toEqual([7, expect.stringContaining("pci-0000:00:14.0/2.3 1-2 3 CAM1 --help\n")]);
  expect(holds("work")).toEqual([]);
  expect(await cli("usb run 1-2.3 --vm work --", join(scratchFolder(), "absent")).exit).toBe(127);
  expect(await ended(cli("usb run 1-2.3 --vm work"))).toEqual([2, expect.stringContaining("required after --")]);
  expect((await ended(cli("history CAM1")))[1]).toMatch(
    /^\d{4}-\S+ \S+ +1-2\.3 .* attached +work +it is reserved .* "sh"/m,
  );
});

test("a job is refused at its timeout, and a signal ends a job with its command and its reservation", async () => {
  const { cli, job, holds } = await start({ usbPassthrough: [POOL], devices: [camera()] });
  const first = await job("work");
  const late = await ended(cli("usb run --tag cams --vm chat --timeout 2 -- echo ran"));
  expect(late).toEqual([
    125,
    expect.stringMatching(/gave up after 2 s: 1-1 \(it is reserved for work by "sh"[^\n]*\n$/),
  ]);
  first.child.kill("SIGKILL");
  await expect.poll(() => [runs(first.pid), holds("work")]).toEqual([false, []]);

  const second = await job("chat");
  second.child.kill("SIGTERM");
  expect([await second.exit, holds("chat")]).toEqual([143, []]);
});

test("a job outlasts the daemon, and is ended when an admin takes its device", async () => {
  const device = camera();
  const { cli, job, holds, world, restartApi } = await start({ usbPassthrough: [POOL], devices: [device] });
  const running = await job("work");
  await world.restart();
  await restartApi();
  await expect.poll(() => running.output).toContain("Trying again");
  expect(await ended(cli("usb attach 1-1 --vm chat"))).toEqual([1, expect.stringContaining("reserved for work")]);
  expect([runs(running.pid), holds("work")]).toEqual([true, [device.id]]);
  expect(await cli("usb attach 1-1 --vm chat --force").exit).toBe(0);
  expect(await ended(running)).toEqual([125, expect.stringContaining("the reservation has ended")]);
  expect([runs(running.pid), holds("chat")]).toEqual([false, [device.id]]);
});
