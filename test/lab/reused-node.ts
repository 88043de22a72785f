import { type Lab, type UsbDevice, waitFor } from "./harness/index.ts";

/** Unplugs a stick, and plugs one that no rule matches into its port, where that gets the first one's node. */
export async function replaceStick(lab: Lab, stick: UsbDevice): Promise<void> {
  const node = await stick.blockNode();
  const port = stick.sysName.split("-")[1];
  let plugged = stick;
  // A stopped daemon's claim keeps the node's name taken. This ends it, as a reboot would.
  await lab.run(["losetup", "--detach-all"]);
  // The kernel frees the name only when udev, too, has closed the old disk.
  await waitFor(`another stick to get ${node}`, async () => {
    await plugged.unplug();
    await lab.run("udevadm settle");
    plugged = await lab.plugUsb("storage", { serial: "private", port });
    return (await plugged.blockNode()) === node;
  });
}
