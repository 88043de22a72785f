import { Failure } from "../../../common/failure.ts";
import { SUPER_SPEED, type UsbDevice } from "../../../model/device.ts";
import { type Finding, warning } from "../../../model/finding.ts";
import { needsPciSlots, type ProbeContext, pciSlotsFinding, usbPortsFinding } from "../../probe.ts";
import type { Qmp } from "../../qmp/qmp.ts";
import { openBuses } from "./pci.ts";
import { type UsbPort, UsbPorts } from "./usb-ports.ts";

// In Mbit/s.
const SPEEDS = [SUPER_SPEED, 480, 12];

export async function probe(context: ProbeContext, qmp: Qmp): Promise<Finding[]> {
  return [
    ...(context.mayGetUsb ? checkUsb(context, await UsbPorts.read(qmp)) : []),
    ...(needsPciSlots(context) ? [await checkSlots(context, qmp)] : []),
  ];
}

function checkUsb(context: ProbeContext, ports: UsbPorts): Finding[] {
  const fix = ports.advice;
  try {
    if (ports.choose(deviceOf(SUPER_SPEED)) === null) {
      return [warning(context.check, "this QEMU does not list its USB ports", fix)];
    }
  } catch (error) {
    if (error instanceof Failure && error.code === "unsupported") return [usbPortsFinding(context, null, fix)];
  }
  const free = takeFreePorts(ports);
  const fastest = Math.max(...free.map((port) => port.fastest));
  const isSlow = free.length > 0 && fastest < SUPER_SPEED;
  const slow = warning(context.check, `its free USB ports run at ${fastest} Mbit/s at most`, fix);
  return [usbPortsFinding(context, free.length, fix), ...(isSlow ? [slow] : [])];
}

/** The ports that the back end would hand out. They are marked as taken in `ports` only, not in the VM. */
function takeFreePorts(ports: UsbPorts): UsbPort[] {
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

/** The choice of a port depends only on the device's speed. */
function deviceOf(speed: number): UsbDevice {
  return { speed } as UsbDevice;
}

async function checkSlots(context: ProbeContext, qmp: Qmp): Promise<Finding> {
  const buses = await openBuses(qmp).catch((error: Failure) => {
    if (error.code !== "no_free_port") throw error;
    return [];
  });
  return pciSlotsFinding(
    context,
    buses.length,
    "start QEMU with -device pcie-root-port,id=rpN,chassis=N for each device",
  );
}
