// logind does all that it would for a sleep, but the lab only "sleeps" while a file exists.
import { afterAll, beforeAll } from "vitest";
import { waitFor } from "./harness/index.ts";
import type { Lab } from "./harness/lab.ts";

const ASLEEP = "/run/lab/asleep";
const DROP_IN = "/run/systemd/system/systemd-suspend.service.d/lab.conf";
const STAND_IN = `sh -c 'touch ${ASLEEP}; while [ -e ${ASLEEP} ]; do sleep 0.5; done'`;

export function useSimulatedSleep(lab: Lab) {
  beforeAll(async () => {
    await lab.writeFile(DROP_IN, `[Service]\nExecStart=\nExecStart=${STAND_IN}\n`);
    await lab.run("systemctl daemon-reload");
  });
  afterAll(() => lab.run(`rm -f ${DROP_IN} ${ASLEEP}; systemctl daemon-reload`));

  const hasSleepLock = async () => /vhotplug.*sleep.*delay/.test(await lab.run(["systemd-inhibit", "--list"]));
  return {
    hasSleepLock,
    async sleep() {
      await waitFor("the sleep lock", hasSleepLock);
      await waitFor("the last sleep to end", async () => (await lab.exec(["systemctl", "suspend"])).code === 0);
      await waitFor("the host to sleep", () => lab.exists(ASLEEP));
    },
    wake: () => lab.run(["rm", ASLEEP]),
  };
}
