// A saved domain names its disks, and xl opens those names again whether or not the daemon runs.
import { expect, test } from "vitest";
import { useLab } from "./harness/index.ts";
import { storeValues } from "./harness/vms/xen.ts";
import { replaceStick } from "./reused-node.ts";

const lab = useLab();

const config = {
  vms: [{ name: "work", type: "xen", domain: "saved" }],
  blockPassthrough: [{ targetVm: "work", allow: [{ serial: "lent" }] }],
  general: { api: { transports: ["unix"] } },
};

const servedDisks = () => storeValues(lab, "/local/domain/0/backend/vbd", "physical-device-path");

test("a saved domain gets its own stick back, but not the disk that took the stick's node", async () => {
  // Paused, since a firmware that finds nothing to boot restarts the domain after a minute.
  const guest = await lab.startXenGuest("saved", { hvm: true, paused: true });
  const stick = await lab.plugUsb("storage", { serial: "lent" });
  const node = await stick.blockNode();
  const daemon = await lab.startDaemon({ config });
  await daemon.waitForLog(`Attached ${node}`);
  await daemon.stop();
  await lab.run(["xl", "save", guest.name, "/run/lab/saved"]);
  await lab.run(["xl", "restore", "-p", "-e", "/run/lab/saved"]);
  expect(await servedDisks()).toEqual([node]);
  await guest.destroy();

  await replaceStick(lab, stick);
  const { stderr } = await lab.exec(["xl", "restore", "-p", "-e", "/run/lab/saved"]);
  expect(await servedDisks()).toEqual([]);
  expect(stderr).toMatch(/block-sda.*No such file/);
});
