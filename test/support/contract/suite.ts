// What every back end must do. `worldRig` and `labRig` build a rig from a `Hypervisor`.
import { describe, expect, test } from "vitest";

/** One VM named `vm`, real or scripted. */
export interface Hypervisor<Device> {
  /** Its entry for the `vms` list of a config. */
  config: object;
  /** Settings that it needs under `general`. */
  general?: object;
  /** What is plugged; `usb` by default. */
  kind?: "usb" | "pci" | "block";
  start(): unknown;
  /** Abruptly, as in a crash. */
  stop(): unknown;
  /** Makes whatever the daemon talks to stop answering. */
  freeze(): unknown;
  thaw(): unknown;
  /** By its own account: `addressOf` each live entry, and any other text for each dead one. */
  holds(): string[] | Promise<string[]>;
  /** The node of a USB device or a disk, or the address of a card, by default. */
  addressOf?(device: Device): string;
}

export interface Plugged {
  address: string;
  unplug(): Promise<void>;
  /** The VM that the daemon says has it. */
  vm(): Promise<string | null>;
  /** How often the present daemon has set out to attach it. */
  attempts(): number;
  request(action: "attach" | "detach"): Promise<void>;
}

/** A daemon whose one rule gives the rig's devices to its VM, which runs and is empty. */
export interface Rig {
  hypervisor: Hypervisor<never>;
  /** Devices are alike in all but the slot, which is 0, 1 or 2. */
  plug(slot: number): Promise<Plugged>;
  vmState(): Promise<string>;
  /** Ends the daemon without warning, and starts another. */
  restartDaemon(meanwhile: () => Promise<void>): Promise<void>;
}

async function expectHeld(rig: Rig, ...devices: Plugged[]) {
  const addresses = devices.map(({ address }) => address).sort();
  await expect.poll(async () => [...(await rig.hypervisor.holds())].sort()).toEqual(addresses);
  for (const device of devices) await expect.poll(device.vm).toBe("vm");
}

/** `openRig` is called inside each case, and cleans up through `onTestFinished`. */
export function backendContract(name: string, openRig: () => Promise<Rig>) {
  describe(`${name} keeps the back end contract`, () => {
    test("a plugged device arrives, and its entry goes with it", async () => {
      const rig = await openRig();
      const device = await rig.plug(0);
      await expectHeld(rig, device);
      await device.unplug();
      await expectHeld(rig);
    });

    test("a request is answered only once the hypervisor has carried it out", async () => {
      const rig = await openRig();
      const device = await rig.plug(0);
      await expectHeld(rig, device);
      await device.request("detach");
      expect([await rig.hypervisor.holds(), await device.vm()]).toEqual([[], null]);
      await device.request("attach");
      expect([await rig.hypervisor.holds(), await device.vm()]).toEqual([[device.address], "vm"]);
    });

    test("twins both arrive, and leave one at a time", async () => {
      const rig = await openRig();
      const [first, second] = [await rig.plug(0), await rig.plug(1)];
      await expectHeld(rig, first, second);
      await second.request("detach");
      await expectHeld(rig, first);
      await second.request("attach");
      await first.unplug();
      await expectHeld(rig, second);
    });

    test("a restarted VM gets its device back, and one that was plugged while it was down", async () => {
      const rig = await openRig();
      const early = await rig.plug(0);
      await expectHeld(rig, early);
      await rig.hypervisor.stop();
      await expect.poll(rig.vmState).toBe("down");
      await expect.poll(early.vm).toBeNull();
      const late = await rig.plug(1);
      await rig.hypervisor.start();
      await expectHeld(rig, early, late);
    });

    test("a restarted daemon adopts what is live, clears what is dead and adds what is new", async () => {
      const rig = await openRig();
      const [kept, lost] = [await rig.plug(0), await rig.plug(1)];
      await expectHeld(rig, kept, lost);
      let added: Plugged;
      await rig.restartDaemon(async () => {
        expect(await rig.hypervisor.holds()).toHaveLength(2);
        await lost.unplug();
        added = await rig.plug(2);
      });
      await expectHeld(rig, kept, added);
      await expect.poll(added.attempts).toBeGreaterThan(0);
      expect(kept.attempts()).toBe(0);
      await kept.request("detach");
      await expectHeld(rig, added);
      await kept.request("attach");
    });

    test("a stalled hypervisor is shown as such, and gets the device once when it recovers", async () => {
      const rig = await openRig();
      await rig.hypervisor.freeze();
      const device = await rig.plug(0);
      try {
        await expect.poll(rig.vmState).toBe("unresponsive");
        expect(await device.vm()).toBeNull();
      } finally {
        await rig.hypervisor.thaw();
      }
      await expectHeld(rig, device);
      expect(await rig.vmState()).toBe("running");
    });
  });
}
