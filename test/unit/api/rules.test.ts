// What a client sees when a rule does not simply give a device to its VM.
import { expect, onTestFinished, test, vi } from "vitest";
import { pciDevice } from "../../fakes/devices.ts";
import { keyboard, serve } from "./support.ts";

test("a device that follows a socket needs no prompt, but one that comes too late does", async () => {
  const { world, holds, owner } = await serve({
    usbPassthrough: [{ targetVm: "work", follow: 60, allow: [{ vendorId: "1a6e" }] }],
    usbAuthorization: { enable: true },
  });
  const client = await owner();
  const prompts = async () => (await client.ask("status")).prompts;
  const loadFirmware = async (pauseMs: number) => {
    const loader = keyboard({ vendorId: "1a6e" });
    await world.plug(loader);
    await expect.poll(() => holds("work")).toEqual([loader.id]);
    world.unplug(loader);
    await expect.poll(() => holds("work")).toEqual([]);
    vi.advanceTimersByTime(pauseMs);
    const loaded = keyboard({ vendorId: "18d1" });
    await world.plug(loaded);
    return loaded;
  };
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "Date", "hrtime"], shouldAdvanceTime: true });
  onTestFinished(() => void vi.useRealTimers());

  const inTime = await loadFirmware(0);
  await expect.poll(() => holds("work")).toEqual([inTime.id]);
  expect(await prompts()).toEqual([]);
  world.unplug(inTime);

  await loadFirmware(61_000);
  await expect.poll(prompts).toMatchObject([{ usb_device: { vid: "18d1" } }]);
  expect(holds("work")).toEqual([]);
});

test("another card at a rule's address stays on the host, and the log names the mismatch", async () => {
  const card = pciDevice({ vendorId: "8086", deviceId: "100e" });
  const allow = [{ address: card.address, vendorId: "8086", deviceId: "a0f0" }];
  const { world, holds } = await serve({ devices: [card], pciPassthrough: [{ targetVm: "work", allow }] });
  await expect.poll(() => world.log.lines.find((line) => line.includes("another card"))).toMatch(/a0f0.*100e/);
  expect([world.host.isOnHost(card), holds("work")]).toEqual([true, []]);
});
