// One decision for a device that only the last of many selectors takes. They are tried in order, so it tries them all.
import { parseConfig } from "../../src/config/load.ts";
import { decide } from "../../src/policy/decide.ts";
import { usbDevice } from "../../test/fakes/devices.ts";
import { duration, median, type Row, withRatio } from "../figure.ts";

const SELECTORS_PER_RULE = 10;
const DECISIONS = 1001;
const WARM_UP_ROUNDS = 5;

const hex = (value: number): string => value.toString(16).padStart(4, "0");

/** Mostly ids, as in a real allow list, with serials, classes and name patterns among them. */
function missingSelector(n: number): object {
  switch (n % SELECTORS_PER_RULE) {
    case 0:
      return { productName: `.*Model ${n}\\b` };
    case 1:
      return { serial: `S${n}` };
    case 2:
      return { interfaceClass: 255, interfaceSubclass: n % 256, interfaceProtocol: n >> 8 };
    default:
      return { vendorId: hex(0x1000 + n), productId: hex(n) };
  }
}

async function timeDecision(selectors: number): Promise<number> {
  const usbPassthrough = Array.from({ length: selectors / SELECTORS_PER_RULE }, (_, rule) => ({
    targetVm: "other",
    allow: Array.from({ length: SELECTORS_PER_RULE }, (_, n) => missingSelector(rule * SELECTORS_PER_RULE + n)),
  }));
  usbPassthrough.at(-1)?.allow.pop();
  usbPassthrough.push({ targetVm: "work", allow: [{ productName: "Keyboard" }] });
  const vms = ["work", "other"].map((name) => ({ name, type: "qemu", socket: `/run/${name}.qmp` }));
  const { config } = await parseConfig(JSON.stringify({ vms, usbPassthrough }), "bench.json");

  const samples = Array.from({ length: DECISIONS }, (_, n) => {
    // No two devices are alike, so that no cache can answer.
    const device = usbDevice({ productId: hex(n), productName: `Keyboard K${n}`, product: `USB Keyboard ${n}` });
    // Processor time, as a busy machine interrupts a long decision more often than a short one.
    const before = process.cpuUsage();
    const verdict = decide(config.policy, device, { protection: () => null });
    const { user, system } = process.cpuUsage(before);
    if (verdict.to !== "vm" || verdict.vms[0] !== "work") throw new Error(`Wrong verdict: ${verdict.reason}`);
    return (user + system) / 1000;
  });
  return median(samples);
}

export async function measureDecision(): Promise<Row[]> {
  // Otherwise the compiler warms up during the first figure, which flatters the ratio.
  for (let round = 0; round < WARM_UP_ROUNDS; round++) await timeDecision(1000);
  const small = await timeDecision(1000);
  const large = await timeDecision(10_000);
  return [
    { figure: "One decision among 1,000 selectors", ours: duration(small), target: "under 1 ms", met: small < 1 },
    {
      figure: "One decision among 10,000 selectors",
      ours: withRatio(large, small),
      target: "under 10 ms",
      met: large < 10,
    },
  ];
}
