import { expect, test } from "vitest";
import { useLab } from "./harness/index.ts";

const lab = useLab();

// The usual way to reset an AMD graphics card.
const HOOK = `#!/bin/sh
echo "$1" >> /run/lab/hook.log
[ "$1" = prepare ] || exit 0
echo 1 > "$VHOTPLUG_SYS_PATH/remove"
echo 1 > /sys/bus/pci/rescan
`;

test("a card that its prepare hook removes and rescans goes to its VM, with one run of the hook", async () => {
  await lab.writeFile("/run/lab/hook", HOOK, 0o755);
  const card = await lab.plugNic(0);
  const inodeBefore = await lab.run(["stat", "-Lc%i", card.sysPath]);
  const vm = await lab.startVm("work", { rootPorts: 1 });
  const pciPassthrough = [{ targetVm: "work", hook: "/run/lab/hook", allow: [{ address: card.address }] }];
  await lab.startDaemon({ config: { vms: [vm.config], pciPassthrough } });

  await expect.poll(() => vm.devices()).toMatchObject([{ type: "vfio-pci", host: card.address }]);
  expect(await lab.run(["stat", "-Lc%i", card.sysPath])).not.toBe(inodeBefore);
  expect(await card.driver()).toBe("vfio-pci");
  expect(await lab.run("cat /run/lab/hook.log")).toBe("prepare\nadd");
});
