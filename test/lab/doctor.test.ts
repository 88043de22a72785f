import { expect, test } from "vitest";
import { useLab } from "./harness/index.ts";

const lab = useLab();

test("doctor passes a real machine, counts a QEMU's ports, and names the VM that lacks a controller", async () => {
  const work = await lab.startVm("work", { usbPorts: 4, rootPorts: 2, args: ["-device", "usb-kbd"] });
  const bare = await lab.startVm("bare", { usbPorts: 0 });
  const config = {
    vms: [work.config, bare.config],
    usbPassthrough: [{ allowedVms: ["work", "bare"], allow: [{ interfaceClass: "hid" }] }],
    pciPassthrough: [{ targetVm: "work", allow: [{ vendorId: "8086", deviceId: "10d3" }] }],
  };
  await lab.writeFile("/run/lab/doctor.json", JSON.stringify(config));
  const before = await work.devices();

  const { code, stdout } = await lab.exec("vhotplug doctor -c /run/lab/doctor.json --json");
  const findings = JSON.parse(stdout);
  const lines = (wanted) =>
    findings.filter(({ level }) => level === wanted).map((one) => `${one.check}: ${one.message}`);
  expect(lines("error")).toEqual(["vm bare: it has no USB controller"]);
  expect(lines("ok")).toEqual(
    expect.arrayContaining([
      "udev: udevd is running",
      expect.stringMatching(/^usb: /),
      expect.stringMatching(/^iommu: /),
      expect.stringMatching(/^modules: vfio-pci /),
      "vm work: free USB ports: 3",
      "vm work: free PCIe ports and PCI buses: 2",
    ]),
  );
  expect(code).toBe(1);
  expect(await work.devices()).toEqual(before);
});
