import { afterEach, beforeEach, vi } from "vitest";
import { interfaces, usbDevice } from "../../fakes/devices.ts";
import { createWorld } from "../../fakes/world.ts";

export const VMS = ["work", "play"].map((name) => ({ name, type: "qemu", socket: `/run/${name}.sock` }));

export const keyboard = (facts = {}) => usbDevice({ sysName: "1-1", ...facts });
export const camera = (facts = {}) =>
  usbDevice({ sysName: "1-2", vendorId: "04f2", productId: "b751", interfaces: interfaces(":0e0100:"), ...facts });
export const stick = (facts = {}) =>
  usbDevice({ sysName: "1-3", vendorId: "0781", productId: "5567", interfaces: interfaces(":080650:"), ...facts });
export const reader = (facts = {}) =>
  usbDevice({ sysName: "1-3", vendorId: "08e6", productId: "3437", interfaces: interfaces(":0b0000:"), ...facts });

export const KEYBOARDS = { targetVm: "work", allow: [{ interfaceClass: 3 }] };
export const CAMERAS = { allowedVms: ["work", "play"], allow: [{ interfaceClass: 14 }] };
export const STICKS = { targetVm: "play", allow: [{ interfaceClass: 8 }] };
export const READERS = { targetVm: "play", allow: [{ interfaceClass: 11 }] };

/** Lets the given time pass on the test's own clock, and everything that is due in it happen. */
export const pass = (milliseconds = 0) => vi.advanceTimersByTimeAsync(milliseconds);

/** Gives each test of the file a clock of its own, and a way to make worlds whose VMs run. */
export function useWorlds() {
  const worlds = [];
  beforeEach(() => vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "Date", "hrtime"] }));
  afterEach(() => {
    for (const world of worlds.splice(0)) world.close();
    vi.useRealTimers();
  });
  return async (config, { before, ...options } = {}) => {
    const world = await createWorld(
      { vms: VMS, ...config },
      {
        ...options,
        before: (initial) => {
          for (const { name } of VMS) initial.vm(name).start();
          before?.(initial);
        },
      },
    );
    worlds.push(world);
    await pass();
    return world;
  };
}

/** Plugs it in, and lets the daemon do what it can at once. */
export async function plug(world, device) {
  world.plug(device);
  await pass();
  return device;
}

export async function restart(world, options) {
  await Promise.all([world.restart(options), pass(1000)]);
}

/** Every change that any VM undergoes from now on, such as "attach work". */
export function recordMoves(world) {
  const moves = [];
  for (const { name } of VMS) world.vm(name).observe = (change) => moves.push(`${change} ${name}`);
  return moves;
}
