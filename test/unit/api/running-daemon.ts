// The API and broker on the test's own clock, so that a test can also show that something never happens.
import { afterEach, beforeEach, expect, vi } from "vitest";
import { memoryJournals } from "../../fakes/memory.ts";
import { pass } from "../broker/support.ts";
import { serve, vm } from "./support.ts";

/** Longer than every back-off. */
const SETTLE_MS = 10_000;
const GUEST_CID = 3;

export const VMS = [vm("work", { cid: GUEST_CID, ownDevicesOnly: true }), vm("chat")];
const NO_RULES = { usbPassthrough: [], pciPassthrough: [], evdevPassthrough: [], blockPassthrough: [] };

export function useOwnClock() {
  beforeEach(() => void vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "Date", "hrtime"] }));
  afterEach(() => void vi.useRealTimers());
}

/** `work` and `chat` run, and `detachOnSleep` is on. Each step returns once the daemon has nothing left to do. */
export async function startDaemon(sections = {}, devices = []) {
  const served = await serve({ vms: VMS, ...NO_RULES });
  const { world } = served;
  const general = { detachOnSleep: true, api: { transports: ["unix"], unixSocket: served.path } };
  const settled = async (work) => (await Promise.all([work, pass(SETTLE_MS)]))[0];
  const client = await served.owner();
  const ask = async (from, action, fields) => settled(await from.ask(action, fields));
  const configWith = (changes) => ({ vms: VMS, general, ...sections, ...changes });

  const daemon = {
    world,
    ask: (action, fields = {}) => ask(client, action, fields),
    askAsGuest: (action, fields = {}) => ask(served.guest(GUEST_CID), action, fields),
    ok: async (action, fields = {}) => expect(await daemon.ask(action, fields)).toMatchObject({ result: "ok" }),
    /** The device's row in `status`. */
    statusOf: async ({ id }) => (await client.ask("status")).devices.find((row) => row.id === id),
    /** What the hypervisors say: the VM that has the device, or null. */
    vmOf: ({ id }) => VMS.find(({ name }) => world.vm(name).holds().includes(id))?.name ?? null,
    settle: () => pass(SETTLE_MS),
    plug: (device) => settled(world.plug(device)),
    unplug: (device) => settled(world.unplug(device)),
    /** With these changes to the first config. */
    reload: (changes = {}) => settled(world.reload(configWith(changes))),
    restart: () => settled(world.restart()),
    sleep: () => settled(world.control.beforeSleep(4500)),
    wake: () => settled(world.control.afterWake()),
    /** Only the stored files survive. The kernel lets in `plugged` before the daemon starts. */
    async reboot(plugged = [], changes = {}) {
      world.close();
      for (const { name } of VMS) world.vm(name).stop();
      for (const device of [...world.host.devices.values()]) world.unplug(device);
      world.host.guarded = false;
      world.host.taken.clear();
      world.openJournal = memoryJournals();
      for (const device of plugged) world.plug(device);
      for (const { name } of VMS) world.vm(name).start();
      await world.reload(configWith(changes));
      await settled(world.start());
    },
  };
  // The first start with this config is at a boot, and finds no files.
  world.close();
  world.files = {};
  await daemon.reboot(devices);
  return daemon;
}
