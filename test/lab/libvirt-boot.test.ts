// What libvirt does by itself when the host boots and shuts down.
import { expect, onTestFinished, test } from "vitest";
import { useLab, waitFor } from "./harness/index.ts";
import { defineDomain, installHook, type LibvirtDomain, startLibvirtd, stopLibvirtd } from "./harness/vms/libvirt.ts";

// The ACPI registers of the `pc` machine, through which the test acts for a guest.
const [STATUS_PORT, ENABLE_PORT, CONTROL_PORT] = [0x600, 0x602, 0x604];
const [POWER_BUTTON, POWER_OFF] = [0x100, 0x2000];
const SETTINGS = "/etc/default/libvirt-guests";
const DROP_IN = "libvirt-guests.service.d/vhotplug.conf";

const lab = useLab({ shared: true });
let domain: LibvirtDomain;

test("a domain that starts before libvirt answers anyone gets its card, though no list has named it", async () => {
  const card = await lab.plugNic(0);
  await installHook(lab);
  await startLibvirtd(lab);
  const source = "<source><address domain='0' bus='1' slot='0' function='0'/></source>";
  const devices = `<hostdev mode='subsystem' type='pci' managed='no'>${source}</hostdev>`;
  domain = await defineDomain(lab, "games", "games", devices);
  await domain.virsh("autostart");
  await stopLibvirtd(lab);
  await lab.writeFile("/run/lab/hook", "#!/bin/sh\necho $1 >> /run/lab/calls\n", 0o755);
  const rule = { targetVm: "games", returnToHost: true, hook: "/run/lab/hook", allow: [{ address: card.address }] };
  await lab.run("rm -f /run/libvirt/qemu/autostarted");
  await lab.startDaemon({
    config: {
      pciPassthrough: [rule],
      evdevPassthrough: [{ targetVm: "games", allow: [{ name: "AT Translated" }] }],
      general: { discoverVms: true, api: { transports: ["unix"] } },
    },
  });

  await startLibvirtd(lab);
  await expect.poll(() => domain.openFiles()).toContainEqual(expect.stringContaining("vfio"));
  expect(await lab.readFile("/run/lab/calls")).toMatch(/^prepare$/m);
});

test("a domain that libvirt-guests cannot save because of our input device is shut down, not cut off", async () => {
  await expect.poll(() => domain.liveXml()).toContain("ua-vhp-evdev-");
  const monitor = (command) => domain.virsh("qemu-monitor-command", "--hmp", command);
  await monitor(`o /h ${ENABLE_PORT} ${POWER_BUTTON}`);
  const unit = await lab.readFile(`/opt/vhotplug/systemd/${DROP_IN}`);
  await lab.writeFile(`/run/systemd/system/${DROP_IN}`, unit);
  onTestFinished(async () => void (await lab.run(`rm /run/systemd/system/${DROP_IN}; sed -i '$d' ${SETTINGS}`)));
  await lab.run(`echo ON_SHUTDOWN=suspend >> ${SETTINGS}; systemctl daemon-reload; systemctl start libvirt-guests`);

  await lab.run("systemctl stop --no-block libvirt-guests");
  await waitFor(
    "the power button",
    async () => Number((await monitor(`i /h ${STATUS_PORT}`)).split("=")[1]) & POWER_BUTTON,
  );
  const state = () => lab.run("systemctl show -P ActiveState libvirt-guests");
  expect(await state()).toBe("deactivating");
  expect(await lab.run("journalctl -u libvirt-guests -o cat")).toContain("cannot migrate domain");
  // QEMU may exit before it replies.
  await monitor(`o /h ${CONTROL_PORT} ${POWER_OFF}`).catch((error) => expect(error.message).toContain("monitor"));
  await expect.poll(state).not.toBe("deactivating");
  expect(await domain.virsh("domstate", "--reason")).toBe("shut off (shutdown)");
});
