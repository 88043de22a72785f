import { cpSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test, vi } from "vitest";
import { judge } from "../../../../src/cli/offline/machine.ts";
import { SILENT_LOG } from "../../../../src/common/log.ts";
import { parseConfig } from "../../../../src/config/load.ts";
import { assignmentOf } from "../../../../src/model/assignments.ts";
import { decide } from "../../../../src/policy/decide.ts";
import { HOST_SLOT, slotsIn } from "../../../../src/vmm/hypervisors/proxmox/slots.ts";
import { keyOf } from "../../../../src/vmm/registry.ts";
import { parseKey } from "../../../../src/vmm/shared/address.ts";
import { pciDevice, usbDevice } from "../../../fakes/devices.ts";
import { FakeProxmox } from "../../../fakes/hypervisors/proxmox.ts";
import { toConfig } from "../../../fakes/world.ts";

function withFixtures() {
  const pve = new FakeProxmox();
  const fixtures = join(import.meta.dirname, "../../../fixtures/proxmox");
  cpSync(join(fixtures, "mapping"), join(pve.root, "etc/pve/mapping"), { recursive: true });
  cpSync(join(fixtures, "qemu-server"), join(pve.root, "etc/pve/nodes/pve1/qemu-server"), { recursive: true });
  return pve;
}

describe("/etc/pve", () => {
  test("a VM goes by its name only if that is its alone, and a template is no VM", async () => {
    const vms = await withFixtures().node.vms();
    expect(vms.map(({ vmid, name }) => `${vmid} ${name}`)).toEqual([
      "100 haos",
      "101 101",
      "102 102",
      "103 103",
      "104 104",
    ]);
  });

  test.each([
    ["as it is", (text) => text],
    ["with a byte-order mark and CRLF", (text) => `\ufeff${text.replace(/^#.*\n/gm, "").replaceAll("\n", "\r\n")}`],
    ["with CR alone", (text) => text.replaceAll("\n", "\r")],
  ])("snapshots are skipped and pending changes kept apart, in a file %s", async (_, spell) => {
    const pve = withFixtures();
    pve.write("qemu-server/100.conf", spell(pve.text(100)));
    const { current, next } = await pve.node.config(100);
    expect([current.name, current.lock, current.args?.slice(0, 7)]).toEqual(["haos", undefined, "-device"]);
    expect([slotsIn(current, HOST_SLOT), slotsIn(next, HOST_SLOT)]).toEqual([
      [2, 5],
      [5, 7],
    ]);
  });

  test("the assignments are this node's devices in configs and mappings, without placeholders or snapshots", async () => {
    const assignments = await withFixtures().node.assignments();
    const expected = `
      03f0:002a 2-3 0000:03:00 0000:04:00.0 0bda:2838 0000:05:00.1 0000:01:00 0000:02:00.1 1cf1:0030 3-1.4 10c4:ea60`;
    expect([...assignments.keys()]).toEqual(expected.trim().split(" "));
  });

  test("a VM keeps its identity through a rename, but a new one with its VMID has another", async () => {
    const pve = withFixtures();
    const identityWith = async (keys) => {
      pve.set(100, keys);
      return (await pve.node.vms())[0].identity;
    };
    const first = await identityWith({ smbios1: "uuid=5c3b5e2e-0000-4000-8000-000000000001" });
    expect(await identityWith({ name: "home", smbios1: "serial=QQ==,uuid=5c3b5e2e-0000-4000-8000-000000000001" })).toBe(
      first,
    );
    expect(await identityWith({ smbios1: "uuid=5c3b5e2e-0000-4000-8000-000000000002" })).not.toBe(first);
  });

  test("an unmounted /etc/pve is an error, and not a node without VMs", async () => {
    const pve = withFixtures();
    pve.unmount();
    for (const read of [pve.node.vms(), pve.node.assignments()]) await expect(read).rejects.toThrow("pve-cluster");
  });

  test("Proxmox's use of a lock is reported, and ours is not", async () => {
    const pve = withFixtures();
    const [any, one] = [vi.fn(), vi.fn()];
    const watches = [pve.node.watch(SILENT_LOG, any), pve.node.watch(SILENT_LOG, one, 100)];
    await pve.node.withLock(100, async () => {});
    pve.set(101, { name: "new" });
    await expect.poll(() => any.mock.calls.length).toBe(1);
    expect(one).not.toHaveBeenCalled();
    for (const watch of watches) watch.close();
  });
});

describe("an assigned device", () => {
  const vms = [{ name: "work", type: "qemu", socket: "/run/work.qmp" }];
  const loan = { verdict: "allow", vm: "work", loan: "once", reason: "the user lent it" };
  const verdictOn = async (config, device, context = {}) => {
    const assignments = await withFixtures().node.assignments();
    return decide((await toConfig({ vms, ...config })).policy, device, {
      protection: () => null,
      assignments,
      ...context,
    });
  };

  test("is kept from rules and loans, by its ids or its port", async () => {
    const usbPassthrough = [{ targetVm: "work", allow: [{ interfaceClass: "hid" }] }];
    expect(await verdictOn({ usbPassthrough }, usbDevice({ sysName: "3-1.4" }))).toEqual({
      to: "host",
      cause: "protected",
      reason: "Proxmox's config of VM 100 names it in usb1",
    });
    const stick = usbDevice({ vendorId: "1cf1", productId: "0030" });
    expect((await verdictOn({}, stick, { userDecision: loan })).to).toBe("host");
    expect((await verdictOn({ usbPassthrough }, usbDevice({ sysName: "3-1.3" }))).to).toBe("vm");
  });

  test("is shown as kept by the commands that need no daemon", async () => {
    const device = usbDevice({ sysName: "3-1.4" });
    const machine = { devices: [device], protection: () => null, assignments: await withFixtures().node.assignments() };
    const { policy } = await toConfig({ vms, usbPassthrough: [{ targetVm: "work", allow: [{ path: "3-1.4" }] }] });
    expect(judge(machine, policy)(device).verdict).toMatchObject({ to: "host", cause: "protected" });
  });

  test.each([
    ["scsi1", "/dev/disk/by-id/usb-WD_Elements_25A3_57583132-0:0,size=4T", "57583132"],
    ["sata0", "file=/dev/disk/by-id/usb-Maker_Disk_AB-123456-0:1-part2", "AB-123456"],
    ["virtio0", "/dev/disk/by-id/ata-ST4000_ZFN0ABCD", " ZFN0ABCD "],
    ["serial0", "/dev/serial/by-id/usb-dresden_elektronik_ConBee_II_DE_2132105-if00-port0", "DE 2132105"],
  ])(
    "is known by the serial number in the path of %s, before its driver has made that path",
    async (key, path, serial) => {
      const pve = new FakeProxmox();
      pve.set(100, { [key]: path, serial1: "/dev/serial/by-id/usb-Silicon_Labs_CP2102_0001-if00-port0" });
      const assignments = await pve.node.assignments();
      expect(assignmentOf(assignments, usbDevice({ serial }))).toBe(`Proxmox's config of VM 100 names it in ${key}`);
      for (const other of ["", "0001", `9${serial.trim()}9`])
        expect(assignmentOf(assignments, usbDevice({ serial: other }))).toBe(null);
    },
  );

  test("still needs authorization, as any device can be plugged into that port", async () => {
    const [config, device] = [{ usbAuthorization: { enable: true } }, usbDevice({ sysName: "2-3" })];
    expect(await verdictOn(config, device, { userDecision: loan })).toMatchObject({ to: "ask" });
    const userDecision = { verdict: "allow", vm: null, reason: "the user allowed it" };
    expect(await verdictOn(config, device, { userDecision })).toMatchObject({ to: "host" });
  });

  test("keeps its IOMMU group on the host", async () => {
    const [assigned, other] = ["0000:01:00.1", "0000:00:1f.0"].map((address) => pciDevice({ address, iommuGroup: 1 }));
    const pciPassthrough = [{ targetVm: "work", allow: [{ address: other.address }] }];
    const { to, reason } = await verdictOn({ pciPassthrough }, other, { siblings: [assigned] });
    expect([to, reason]).toEqual(["host", expect.stringContaining("VM 100 names it in hostpci0")]);
  });
});

describe("the config", () => {
  const load = (entries) =>
    parseConfig(`vms:\n${entries.map((entry) => `  - { ${entry} }\n`).join("")}`, "config.yaml");

  test.each([
    [["name: a, type: qemu, socket: /var/run/qemu-server/105.qmp"], 'write "type: proxmox" and "vmid: 105"'],
    [["name: a, type: proxmox"], 'needs "vmid"'],
    [["name: a, type: proxmox, vmid: 7"], "100"],
    [["name: a, type: proxmox, vmid: 100", "name: b, type: proxmox, vmid: 100"], "duplicate VM vmid"],
  ])("refuses %j", async (entries, message) => {
    await expect(load(entries)).rejects.toThrow(message);
  });

  test("knows a VM by its VMID, whatever its name", () => {
    const key = keyOf({ name: "a", type: "proxmox", vmid: 100 });
    expect([keyOf({ name: "b", type: "proxmox", vmid: 100 }), keyOf(parseKey(key))]).toEqual([key, key]);
    expect(keyOf({ name: "a", type: "proxmox", vmid: 101 })).not.toBe(key);
  });
});
