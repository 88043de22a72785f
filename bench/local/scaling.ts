// How the cost of a request grows with the number of devices: the real API and broker, on a made-up host and VMs.
import { setImmediate as nextTurn } from "node:timers/promises";
import { dispatch } from "../../src/api/actions/actions.ts";
import { ALL_PERMISSIONS } from "../../src/model/config.ts";
import { usbDevice } from "../../test/fakes/devices.ts";
import { createWorld } from "../../test/fakes/world.ts";
import { duration, median, type Row, withRatio } from "../figure.ts";

const FEW = 100;
const MANY = 10 * FEW;
const ROUNDS = 21;
/** For each sample. One call with few devices mostly ends before any garbage is collected, and one with many does not. */
const STATUS_CALLS = 10;
const VMS = ["a", "b", "c"];

const LIMITS = { "Suspend all": 15, "Resume all": 15, "`status`": 15, "One plug": 2 };

type Times = Record<keyof typeof LIMITS, number>;

const deviceNumber = (n: number) =>
  usbDevice({ sysName: `${1 + Math.floor(n / 100)}-${1 + (n % 100)}`, vendorId: `000${1 + (n % 3)}`, serial: `S${n}` });

async function timeRequests(devices: number): Promise<Times> {
  const config = {
    vms: VMS.map((name) => ({ name, type: "qemu", socket: `/run/${name}.qmp` })),
    usbPassthrough: VMS.map((targetVm, index) => ({ targetVm, allow: [{ vendorId: `000${1 + index}` }] })),
  };
  const world = await createWorld(config, {
    before: (scene) => {
      for (const name of VMS) scene.vm(name).start();
      for (let n = 0; n < devices; n++) scene.plug(deviceNumber(n));
    },
  });
  const access = { permissions: ALL_PERMISSIONS };
  const call = {
    config: () => world.config,
    control: world.control,
    log: world.log,
    client: { name: "bench" },
    access,
    configProblem: () => null,
  };
  const held = (): number => VMS.reduce((sum, name) => sum + world.vm(name).holds().length, 0);

  // The stand-ins answer without a timer, so one turn of the event loop finishes all that the work began.
  const timed = async (work: () => unknown, expectedHeld: number): Promise<number> => {
    await nextTurn();
    const started = performance.now();
    await work();
    await nextTurn();
    const elapsed = performance.now() - started;
    if (held() !== expectedHeld) throw new Error(`The VMs hold ${held()} devices instead of ${expectedHeld}`);
    return elapsed;
  };
  const samples: Record<keyof Times, number[]> = {
    "Suspend all": [],
    "Resume all": [],
    "`status`": [],
    "One plug": [],
  };
  const askRepeatedly = async (): Promise<void> => {
    for (let count = 0; count < STATUS_CALLS; count++) await dispatch(call, { action: "status" });
  };
  // In rounds of its own. After a resume, it would be timed with the collection of that resume's garbage.
  for (let round = 0; round < ROUNDS; round++) {
    samples["`status`"].push((await timed(askRepeatedly, devices)) / STATUS_CALLS);
  }
  for (let round = 0; round < ROUNDS; round++) {
    const extra = deviceNumber(devices);
    samples["Suspend all"].push(await timed(() => dispatch(call, { action: "usb_suspend" }), 0));
    samples["Resume all"].push(await timed(() => dispatch(call, { action: "usb_resume" }), devices));
    samples["One plug"].push(await timed(() => world.plug(extra), devices + 1));
    world.unplug(extra);
    for (const record of [world.events, world.log.lines, world.host.probes]) record.length = 0;
  }
  world.close();
  return Object.fromEntries(Object.entries(samples).map(([name, times]) => [name, median(times)]));
}

export async function measureScaling(): Promise<Row[]> {
  // Otherwise the compiler warms up during the first figures, which flatters the ratios.
  await timeRequests(MANY);
  const few = await timeRequests(FEW);
  const many = await timeRequests(MANY);
  return Object.entries(LIMITS).map(([name, limit]) => ({
    figure: `${name}, with ${FEW} and with 1,000 devices`,
    ours: `${duration(few[name])}, ${withRatio(many[name], few[name])}`,
    target: `at most ${limit}x`,
    met: many[name] <= limit * few[name],
  }));
}
