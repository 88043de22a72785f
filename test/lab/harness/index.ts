// Everything that a lab test needs. docs/contributing/lab.md is the manual.
//
//   const lab = useLab();                  // reset after each case; *.xen.test.ts gets Xen
//
//   lab.run(cmd) → stdout, throws          lab.exec(cmd, { input, user, timeoutMs }) → { code, stdout, stderr }
//   lab.spawn(cmd) → { pid, output, exited, running(), signal(), kill() }
//   lab.readFile, writeFile, attribute, exists, list, linkName, signal(pid, name)
//   lab.connect(path | { port }) → { send(), write(), next(match), nextJson(match), unread, closed, close() }
//
//   lab.startDaemon({ config, configName, args, env })
//     → { pid, log(), waitForLog(pattern, { from }), reload(config), signal(), stop(), kill9() }
//   installPackage(lab): the .deb and its service instead, until the reset; offerPackage(lab) leaves that to the test
//   lab.reboot(): a real one, after which the test calls lab.replace()
//   lab.api({ action: "usb_list" }) → the reply
//
//   lab.plugUsb("kbd" | "mouse" | "tablet" | "storage" | "hub", { port, serial, image, properties })
//   lab.plugGadget({ vendorId, productId, product, serial, speed, port, interfaces: ["storage", "03:01:01"] })
//     → { sysName, sysPath, node, busnum, devnum, drivers(), blockNode(), unplug() }
//   lab.plugNic(slot), lab.plugCard([{}, { image: lab.createDisk() }])
//     → { address, sysPath, iommuGroup, driver(), blockNode(), unplug() }
//   lab.sendKey("a"), lab.moveMouse(x, y), lab.qmp.execute(command, args)
//
//   lab.startVm(name, { usbPorts, rootPorts, user, socket, args })
//     → { config, socket, pid, devices(), openUsbNodes(), usbDescriptors(), failedUsbOpens(), qmp(),
//         freeze(), thaw(), kill(), quit(), start(), restart() }
//   lab.startGuest(name) → the same, and { exec(script), run(script), recordInput(/name/) }
//   lab.startXenGuest(name, { config, hvm, paused }) → { start(), destroy() }
//
//   waitFor("what", () => condition, timeoutMs) → the first truthy result
//
// Scripts outside vitest import lab.ts, and call Lab.start() and lab.close().

export type { ExecOptions, LabProcess } from "./agent/client.ts";
export { apiSocket, type Daemon, type DaemonOptions } from "./daemon.ts";
export type { PciDevice, PciFunction, UsbOptions } from "./devices/emulated.ts";
export type { Gadget, GadgetOptions } from "./devices/gadgets.ts";
export type { UsbDevice } from "./devices/sysfs.ts";
export { ensureHostPackages } from "./host.ts";
export { Lab } from "./lab.ts";
export type { Json, LineConnection } from "./lines.ts";
export { installPackage, offerPackage } from "./package.ts";
export { Qmp } from "./qmp.ts";
export { type ExecResult, quote } from "./shell.ts";
export { useLab } from "./use-lab.ts";
export type { VmDevice } from "./vms/devices.ts";
export type { Guest, InputEvent } from "./vms/guest.ts";
export { type Vm, type VmOptions, vmSocket } from "./vms/vm.ts";
export type { XenGuest } from "./vms/xen.ts";
export { waitFor } from "./wait.ts";
