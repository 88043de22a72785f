import { afterAll, expect, test } from "vitest";
import { installPackage, useLab, waitFor } from "../harness/index.ts";
import { defineDomain, startLibvirtd } from "../harness/vms/libvirt.ts";
import { Guide, settled } from "./guide.ts";

const DESKTOP = "/run/systemd/system/display-manager.service";
/** What a guest writes to the `pc` machine's ACPI register to switch itself off. */
const POWER_OFF = "o /h 0x604 0x2000";

const lab = useLab({ shared: true });

afterAll(() => lab.exec(`rm -f ${DESKTOP}; systemctl stop display-manager`));

/** A card with two functions, and a stand-in for a desktop that has it open. */
async function startDesktop() {
  const card = await lab.plugCard([{ driver: "secondary-vga", properties: { vgamem_mb: 1 } }, {}], 0);
  await lab.writeFile(DESKTOP, "[Service]\nStandardInput=file:/dev/uio0\nExecStart=sleep infinity\n");
  await lab.run(`
    modprobe uio_pci_generic; cd ${card[0].sysPath}
    echo uio_pci_generic > driver_override; echo ${card[0].address} > subsystem/drivers_probe
    systemctl start display-manager`);
  await waitFor("the second function's driver", card[1].driver);
  return card;
}

test("the card, keyboard and mouse go to the VM at its start, and back to the desktop at its end", async () => {
  const guide = new Guide(lab, "gaming-vm");
  const card = await startDesktop();
  const host = async () => [
    ...(await Promise.all(card.map((part) => part.driver()))),
    (await lab.exec("systemctl is-active display-manager")).stdout.trim(),
  ];
  await lab.plugUsb("kbd", { port: 1 });
  await lab.plugUsb("mouse", { port: 2 });
  await startLibvirtd(lab);
  const domain = await defineDomain(lab, "win11");
  const definition = await domain.virsh("dumpxml");
  const define = async (xml) => {
    await lab.writeFile("/run/lab/win11.xml", xml);
    await lab.run("virsh define /run/lab/win11.xml");
  };
  await installPackage(lab);

  await guide.save("/etc/vhotplug/config.yaml");
  await guide.save("/etc/vhotplug/desktop");
  // The lab's domain has one PCI bus.
  guide.substitute("bus='5' slot='0'", "bus='0' slot='9'");
  await define(definition.replace("</devices>", `${guide.take("virsh edit").text}</devices>`));
  await guide.run("chmod");
  guide.substitute("IOMMU group 14", `IOMMU group ${card[0].iommuGroup}`);
  guide.substitute("pid 337", `pid ${await lab.run("systemctl show -P MainPID display-manager")}`);
  await guide.run("doctor");

  await guide.run("virsh start");
  expect(await host()).toEqual(["vfio-pci", "vfio-pci", "inactive"]);
  const held = () => lab.run("readlink /proc/$(cat /run/libvirt/qemu/win11.pid)/fd/*");
  await expect.poll(async () => (await held()).match(/vfio-device|input\/event/g)).toHaveLength(4);
  await settled(lab, "attached", ...card, { sysName: "event4" }, { sysName: "event5" });
  await guide.run("status");

  await domain.virsh("qemu-monitor-command", "--hmp", POWER_OFF).catch(() => {});
  await expect.poll(host).toEqual(["uio_pci_generic", "e1000", "active"]);
  await guide.run("lspci");

  await define(definition);
  await guide.run("sudo rm");
  await domain.virsh("start");
  expect(await host()).toEqual(["uio_pci_generic", "e1000", "active"]);
  expect(await held()).not.toMatch(/vfio|input\/event/);
  guide.expectNothingLeft();
});
