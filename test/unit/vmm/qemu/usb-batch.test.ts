import { expect, test } from "vitest";
import { removeFiles } from "../../../fakes/device-files.ts";
import { usbDevice } from "../../../fakes/devices.ts";
import { refuse } from "../../../fakes/hypervisors/qemu-machine.ts";
import { failure, scriptedQemuBackend } from "../../../support/qemu-backend.ts";

/** A VM with four ports that has been listed, and `count` devices for it. */
async function setUp(count, timeouts = {}) {
  const { backend, qemu, plug, changed } = await scriptedQemuBackend({}, timeouts);
  await backend.list([]);
  qemu.commands.length = 0;
  const devices = Array.from({ length: count }, () => plug(usbDevice()));
  const attachAll = () => backend.attachUsbBatch(devices.map((device) => ({ device, options: {} })));
  const nodesByPort = () => Object.fromEntries([...qemu.machine.devices.values()].map((one) => [one.port, one.source]));
  return { backend, qemu, changed, devices, attachAll, nodesByPort };
}

const attached = ({ id }) => ({ deviceId: id, handle: `vhp-${id}` });

test("every device gets its own port and descriptor before any is checked", async () => {
  const { qemu, devices, attachAll, nodesByPort } = await setUp(3);
  expect(await attachAll()).toMatchObject(devices.map(attached));
  expect(nodesByPort()).toEqual({ 1: devices[0].node, 2: devices[1].node, 3: devices[2].node });
  const sent = qemu.commands.map(({ execute }) => execute).filter((command) => command !== "qmp_capabilities");
  expect(sent).toEqual([
    ...devices.flatMap(() => ["add-fd", "device_add"]),
    ...devices.flatMap(() => ["qom-get", "remove-fd"]),
  ]);
  expect(qemu.machine.fdsets.size).toBe(0);
});

test("a device that is refused or unplugged fails alone, and leaves its port free", async () => {
  const { backend, qemu, devices, attachAll, nodesByPort } = await setUp(3);
  const [refused, unplugged, good] = devices;
  qemu.overrides.device_add = ({ id }, usual) => (id.includes(refused.id) ? refuse("no reason") : usual());
  removeFiles(unplugged);
  expect(await attachAll()).toMatchObject([failure("vm_refused", "no reason"), failure("device_gone"), attached(good)]);
  delete qemu.overrides.device_add;
  await backend.attach(refused, {});
  expect(nodesByPort()).toEqual({ 1: refused.node, 2: good.node });
});

test("the devices for which no port is left say so", async () => {
  const { devices, attachAll } = await setUp(6);
  const noPort = failure("no_free_port");
  expect(await attachAll()).toMatchObject([...devices.slice(0, 4).map(attached), noPort, noPort]);
});

test("ports that somebody else has taken meanwhile cost one more look", async () => {
  const { qemu, devices, attachAll, nodesByPort } = await setUp(2);
  for (const port of ["1", "2"]) {
    qemu.machine.execute("device_add", {
      driver: "usb-host",
      id: `own${port}`,
      bus: "xhci.0",
      port,
      hostdevice: "own",
    });
  }
  expect(await attachAll()).toMatchObject(devices.map(attached));
  expect(nodesByPort()).toEqual({ 1: "own", 2: "own", 3: devices[0].node, 4: devices[1].node });
  expect(qemu.sent("human-monitor-command")).toHaveLength(1);
});

test("a VM that freezes in the middle fails the whole batch, and keeps no spare descriptor", async () => {
  const { backend, qemu, changed, devices, attachAll } = await setUp(5, { replyMs: 300 });
  qemu.overrides.device_add = ({ id }, usual) => {
    if (id.includes(devices[1].id)) qemu.freeze();
    return usual();
  };
  await expect(attachAll()).rejects.toMatchObject(failure("vm_unresponsive"));
  qemu.thaw();
  await expect.poll(() => changed.mock.calls.length).toBe(1);
  expect(qemu.machine.fdsets.size).toBe(0);
  expect(await backend.list(devices)).toMatchObject(devices.slice(0, 4).map(attached));
});

test("a VM that dies in the middle is down", async () => {
  const { qemu, attachAll } = await setUp(2);
  qemu.overrides.device_add = () => qemu.stop();
  await expect(attachAll()).rejects.toMatchObject(failure("vm_down"));
});
