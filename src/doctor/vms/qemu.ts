import { Failure } from "../../common/failure.ts";
import type { UsbDevice } from "../../model/device.ts";
import { type Finding, warning } from "../../model/finding.ts";
import { Monitor } from "../../vmm/qemu/monitor.ts";
import { openBuses } from "../../vmm/qemu/pci.ts";
import type { Qmp } from "../../vmm/qemu/qmp.ts";
import { BEST_CONTROLLER, type UsbPort, UsbPorts } from "../../vmm/qemu/usb-ports.ts";
import { needsSlots, type ProbeContext, slotRoom, usbRoom } from "./probe.ts";

const TIMEOUTS = { greetingMs: 3_000, replyMs: 3_000 };
// In Mbit/s.
const SUPER_SPEED = 5000;
const SPEEDS = [SUPER_SPEED, 480, 12];

/** QEMU serves one client at a time, so the connection ends with the last answer. */
export function probe(patient: ProbeContext): Promise<Finding[]> {
  const monitor = new Monitor(patient.vm.socket as string, TIMEOUTS, patient.log, () => {});
  return monitor
    .use(async (qmp) => [
      ...(patient.mayGetUsb ? checkUsb(patient, await UsbPorts.read(qmp)) : []),
      ...(needsSlots(patient) ? [await checkSlots(patient, qmp)] : []),
    ])
    .finally(() => monitor.close());
}

function checkUsb(patient: ProbeContext, ports: UsbPorts): Finding[] {
  const fix = `start QEMU with ${BEST_CONTROLLER}`;
  try {
    if (ports.choose(deviceOf(SUPER_SPEED)) === null) {
      return [warning(patient.check, "this QEMU does not tell its USB ports", fix)];
    }
  } catch (error) {
    if (error instanceof Failure && error.code === "unsupported") return [usbRoom(patient, null, fix)];
  }
  const free = fill(ports);
  const fastest = Math.max(...free.map((port) => port.fastest));
  const isSlow = free.length > 0 && fastest < SUPER_SPEED;
  const slow = warning(patient.check, `its free USB ports run at ${fastest} Mbit/s at most`, fix);
  return [usbRoom(patient, free.length, fix), ...(isSlow ? [slow] : [])];
}

/** The ports that the back end would hand out, taken on paper only. */
function fill(ports: UsbPorts): UsbPort[] {
  const taken: UsbPort[] = [];
  for (const device of SPEEDS.map(deviceOf)) {
    while (ports.hasRoomFor(device)) {
      const port = ports.choose(device) as UsbPort;
      ports.added("", port);
      taken.push(port);
    }
  }
  return taken;
}

/** The choice of a port depends on nothing else. */
function deviceOf(speed: number): UsbDevice {
  return { speed } as UsbDevice;
}

async function checkSlots(patient: ProbeContext, qmp: Qmp): Promise<Finding> {
  const buses = await openBuses(qmp).catch((error: Failure) => {
    if (error.code !== "no_free_port") throw error;
    return [];
  });
  return slotRoom(patient, buses.length, "start QEMU with -device pcie-root-port,id=rpN,chassis=N for each device");
}
