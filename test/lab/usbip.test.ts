import { beforeAll, describe, expect, test } from "vitest";
import { type Daemon, type UsbDevice, useLab, type Vm, waitFor } from "./harness/index.ts";
import {
  agentUnit,
  imports,
  LOOPBACK,
  signalAgent,
  startRelay,
  typeThrough,
  usbipVm,
  useAgent,
  vhci,
  vsockCount,
} from "./usbip-guest.ts";

const lab = useLab({ shared: true });
useAgent(lab);

const vsockSocket = "/run/lab/relayed.vsock";
const config = (more) => ({
  vms: [usbipVm("work", LOOPBACK), usbipVm("relayed", { vsockSocket })],
  general: { api: { transports: ["unix"] } },
  ...more,
});
// By path, so that the imported copies count as the host's own.
const guarded = config({
  usbPassthrough: [
    { targetVm: "work", allow: ["1-1", "2-3"].map((path) => ({ serial: "lent", path })) },
    { targetVm: "relayed", allow: [{ serial: "lent", path: "1-5" }] },
  ],
  usbAuthorization: { enable: true, hostAllow: [{ serial: "lent" }, { serial: "own" }] },
});

let daemon: Daemon;
let work: Vm;
let keyboard: UsbDevice;

beforeAll(async () => {
  work = await lab.startVm("work", { usbPorts: 0 });
  await lab.startVm("relayed", { usbPorts: 0 });
  daemon = await lab.startDaemon({ config: guarded });
});

const imported = async () => (await imports(lab)).map(({ node }) => node);
/** Those that this file uses. Another file on this machine may have left a port listed, which only a reboot frees. */
const listedPorts = async () =>
  ((await lab.attribute("/sys/bus/usb/drivers/usbip-host/match_busid")).match(/\b(1-1|1-5|2-3)\b/g) ?? []).join(" ");
const hostSide = async ({ sysPath }) => ({
  driver: await lab.linkName(`${sysPath}/driver`),
  authorized: await lab.attribute(`${sysPath}/authorized`),
});
const kernelLines = async (text) => (await lab.run("dmesg")).split("\n").filter((line) => line.match(text));
const exportCount = async ({ sysName }) => (await kernelLines(`usbip-host ${sysName}: stub up`)).length;

function reach({ sysName }, wanted) {
  return waitFor(`${sysName} to be ${wanted}`, async () => {
    const { devices } = await lab.api({ action: "status" });
    return devices.find(({ sys_name, state, reason }) => sys_name === sysName && `${state}: ${reason}`.match(wanted));
  });
}

async function request(action, { node }) {
  expect(await lab.api({ action, device_node: node })).toMatchObject({ result: "ok" });
}

describe("with authorization on", () => {
  test("a keyboard types on the importing side, and the agent does not keep its socket", async () => {
    keyboard = await lab.plugUsb("kbd", { port: 1, serial: "lent" });
    await typeThrough(lab, keyboard);
    await reach(keyboard, /^attached/);
    expect(await hostSide(keyboard)).toEqual({ driver: "usbip-host", authorized: "1" });
    // udev lets this model sleep when it is idle, and no key could wake it.
    const power = `/sys/bus/usb/devices/${(await imports(lab))[0].sysName}/power`;
    expect(await lab.attribute(`${power}/autosuspend_delay_ms`)).toBe("-1");
    const agent = await lab.run(["systemctl", "show", "-P", "MainPID", agentUnit]);
    // That one is its listener.
    await expect.poll(() => vsockCount(lab, agent)).toBe("1");
  });

  test("a reload that only respells the VM's address leaves its export alone", async () => {
    const vms = guarded.vms.map((vm) => ({ ...vm, socket: vm.socket.replace("/run/", "/var/run/") }));
    await daemon.reload({ ...guarded, vms });
    await request("usb_attach", keyboard);
    expect([await imported(), await exportCount(keyboard)]).toEqual([[keyboard.node], 1]);
  });

  test("a second agent says that the port is taken", async () => {
    const { code, stderr } = await lab.exec(["vhotplug", "guest", "--port", "324"]);
    expect([code, stderr]).toEqual([1, expect.stringContaining("another program has that port")]);
  });

  test("a keyboard keeps typing while the daemon and the agent are dead, and the next daemon leaves it alone", async () => {
    await signalAgent(lab, "SIGKILL");
    await daemon.kill9();
    await typeThrough(lab, keyboard);
    daemon = await lab.startDaemon();
    await reach(keyboard, /^attached/);
    expect(await exportCount(keyboard)).toBe(1);
  });

  test("a device that the guest loses is noticed unasked, and comes back with the agent", async () => {
    await lab.run(`echo ${(await imports(lab))[0].port} > ${vhci}/detach`);
    await waitFor("the reset", async () => (await lab.attribute(`${keyboard.sysPath}/usbip_status`)) !== "2");
    await lab.run(["systemctl", "start", agentUnit]);
    await typeThrough(lab, keyboard);
    // Again, once the daemon reads nothing any more, so that only the kernel can wake it.
    const readings = [];
    const isIdle = async () => {
      readings.push(await lab.attribute(`/proc/${daemon.pid}/io`));
      return readings.length >= 5 && new Set(readings.slice(-5)).size === 1;
    };
    await expect.poll(isIdle).toBe(true);
    await lab.run(`echo ${(await imports(lab))[0].port} > ${vhci}/detach`);
    await expect.poll(() => exportCount(keyboard)).toBe(3);
    await reach(keyboard, /^attached/);
  });

  test("a detach frees the guest's port and leaves the device blocked", async () => {
    await request("usb_detach", keyboard);
    expect([await imported(), await listedPorts()]).toEqual([[], ""]);
    expect(await hostSide(keyboard)).toEqual({ driver: "usb", authorized: "0" });
    await request("usb_attach", keyboard);
    expect(await imported()).toEqual([keyboard.node]);
  });

  test("the death of the VM takes the device back, and no host driver has bound at any time", async () => {
    await work.kill();
    await expect.poll(() => hostSide(keyboard)).toEqual({ driver: "usb", authorized: "0" });
    expect(await imported()).toEqual([]);
    expect(await kernelLines("input: .*vhci_hcd")).not.toEqual([]);
    expect(await kernelLines("input: .*/usb1/")).toEqual([]);
    await work.start();
    await reach(keyboard, /^attached/);
  });

  test("an unplug frees the guest's port and the host's", async () => {
    await keyboard.unplug();
    await expect.poll(async () => [await imported(), await listedPorts()]).toEqual([[], ""]);
  });

  test("a SuperSpeed stick is read on the importing side", async () => {
    const stick = await lab.plugUsb("storage", { port: 3, serial: "lent" });
    const disk = await waitFor("the imported disk", async () => {
      const { stdout } = await lab.exec(`ls ${vhci}/usb*/*-1/*/host*/target*/*/block`);
      return stdout && (await lab.exists(`/dev/${stdout.trim()}`)) && stdout.trim();
    });
    expect(await lab.run(`head -c 1M /dev/${disk} | wc -c`)).toBe("1048576");
    await stick.unplug();
  });

  test("a keyboard waits for a hypervisor's vsock socket, types through it, and outlives its death", async () => {
    const relayed = await lab.plugUsb("kbd", { port: 5, serial: "lent" });
    await reach(relayed, /the agent in relayed is not up/);
    const relay = await startRelay(lab, vsockSocket);
    await typeThrough(lab, relayed);
    await reach(relayed, /^attached/);
    await relay.kill();
    await expect.poll(imported).toEqual([]);
    await startRelay(lab, vsockSocket);
    await typeThrough(lab, relayed);
    await relayed.unplug();
  });
});

describe("with authorization off", () => {
  const hasHostDriver = async (device) => (await device.drivers()).includes("usbhid");

  test("an imported copy that matches the rule is not exported again", async () => {
    const usbPassthrough = [{ targetVm: "work", allow: [{ serial: "lent" }] }];
    await daemon.reload(config({ usbPassthrough }));
    await expect.poll(() => lab.attribute("/sys/bus/usb/devices/usb1/authorized_default")).toBe("1");
    keyboard = await lab.plugUsb("kbd", { port: 1, serial: "lent" });
    await typeThrough(lab, keyboard);
    await reach((await imports(lab))[0], /cannot be exported again/);
    expect(await listedPorts()).toBe("1-1");
  });

  test("the port's next device is the host's, even if no daemon saw the unplug", async () => {
    await daemon.kill9();
    await keyboard.unplug();
    await expect.poll(imported).toEqual([]);
    const next = await lab.plugUsb("kbd", { port: 1, serial: "own" });
    await expect.poll(() => hasHostDriver(next)).toBe(true);
    await next.unplug();
  });

  test("a detach gives the device back to its host driver, and clears the port's entry", async () => {
    keyboard = await lab.plugUsb("kbd", { port: 1, serial: "lent" });
    daemon = await lab.startDaemon();
    await reach(keyboard, /^attached/);
    await request("usb_detach", keyboard);
    await expect.poll(() => hasHostDriver(keyboard)).toBe(true);
    expect(await listedPorts()).toBe("");
    expect(await kernelLines(/BUG|Oops|WARNING: CPU/)).toEqual([]);
  });
});
