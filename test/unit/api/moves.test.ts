import { describe, expect, test } from "vitest";
import { Failure } from "../../../src/common/failure.ts";
import { NeedsRestart } from "../../../src/vmm/shared/failures.ts";
import { interfaces, pciDevice, usbDevice } from "../../fakes/devices.ts";
import { startDaemon, useOwnClock } from "./running-daemon.ts";
import { keyboard, stick } from "./support.ts";

useOwnClock();

describe("a board that its rule follows through the boot loader", () => {
  const board = () => usbDevice({ vendorId: "2e8a", productId: "000a", interfaces: interfaces(":020200:") });
  const bootLoader = () => usbDevice({ vendorId: "0483", productId: "df11", interfaces: interfaces(":fe0102:") });
  const rule = { allowedVms: ["work", "chat"], follow: 30, allow: [{ vendorId: "2e8a" }] };

  async function becomes(daemon, device, successor) {
    await daemon.unplug(device);
    return daemon.plug(successor);
  }

  test.each([
    ["in its boot loader", [bootLoader]],
    ["once it is itself again", [bootLoader, board]],
  ])("moves to the rule's other VM %s, and is followed there", async (_, stages) => {
    const daemon = await startDaemon({ usbPassthrough: [rule] });
    let device = await daemon.plug(board());
    await daemon.ok("usb_attach", { device: device.id, vm: "work" });
    for (const stage of stages) device = await becomes(daemon, device, stage());
    expect(daemon.vmOf(device)).toBe("work");

    await daemon.ok("usb_attach", { device: device.id, vm: "chat" });
    expect(daemon.vmOf(device)).toBe("chat");
    expect(daemon.vmOf(await becomes(daemon, device, bootLoader()))).toBe("chat");
  });
});

describe("a switch moves both the keyboard and the mouse, or neither", () => {
  const mouse = () => usbDevice({ sysName: "1-5", productId: "c077", interfaces: interfaces(":030102:") });
  const rule = { allowedVms: ["work", "chat"], chooseVm: "running", tag: "desk", allow: [{ interfaceClass: 3 }] };
  const OBSTACLES = {
    "has one free port": (vm) => Object.assign(vm, { capacity: 1 }),
    "refuses the second device": (vm) => {
      vm.observe = (change) => change === "attach" && vm.refusals.push(new Failure("vm_refused", "it is busy"));
    },
    "takes the second device only at its start": (vm) => {
      vm.observe = (change) => change === "attach" && vm.refusals.push(new NeedsRestart("restart it"));
    },
  };

  describe.each(["work", null])("from %s", (origin) => {
    test.each(Object.keys(OBSTACLES))("to a VM that %s", async (obstacle) => {
      const devices = [keyboard(), mouse()];
      const daemon = await startDaemon({ usbPassthrough: [rule] }, devices);
      if (origin === null) await daemon.ok("switch", { tag: "desk", host: true });
      OBSTACLES[obstacle](daemon.world.vm("chat"));
      expect(await daemon.ask("switch", { tag: "desk", vm: "chat" })).toMatchObject({ result: "failed" });
      const expectUnmoved = () => {
        expect(devices.map(daemon.vmOf)).toEqual([origin, origin]);
        expect(devices.map((device) => daemon.world.host.hasDriver(device))).toEqual([!origin, !origin]);
      };
      expectUnmoved();
      await daemon.restart();
      expectUnmoved();
    });
  });

  test.each([keyboard, stick])("of devices that wait for the choice of a VM (%#)", async (first) => {
    const allow = [{ interfaceClass: 3 }, { interfaceClass: 8 }];
    const daemon = await startDaemon({ usbPassthrough: [{ ...rule, chooseVm: "ask", allow }] });
    const devices = [await daemon.plug(first()), await daemon.plug(mouse())];
    OBSTACLES["has one free port"](daemon.world.vm("chat"));
    expect(await daemon.ask("switch", { tag: "desk", vm: "chat" })).toMatchObject({ result: "failed" });
    expect(devices.map(daemon.vmOf)).toEqual([null, null]);
    for (const device of devices) expect(await daemon.statusOf(device)).toMatchObject({ state: "choosing" });
  });

  test("to the host, which may not have an isolated card of the tag", async () => {
    const devices = [keyboard(), pciDevice()];
    const { address } = devices[1];
    const daemon = await startDaemon(
      {
        usbPassthrough: [rule],
        pciPassthrough: [{ targetVm: "work", tag: "desk", allow: [{ address }] }],
        isolatedPciDevices: [address],
      },
      devices,
    );
    expect(await daemon.ask("switch", { tag: "desk", host: true })).toMatchObject({ code: "not_allowed" });
    expect(devices.map(daemon.vmOf)).toEqual(["work", "work"]);
    expect(await daemon.ask("switch", { tag: "desk", next: true })).toMatchObject({ result: "ok", vm: "work" });
  });
});
