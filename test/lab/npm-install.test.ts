// test/packages has the installation from a git URL, which builds in the lab and takes minutes.
import { rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { useLab } from "./harness/index.ts";
import { nodeModules } from "./harness/product.ts";
import { expectWorkingInstallation, lendNpm, npmOutside } from "./npm-install.ts";

const SCRIPT = `
  import type { OkReply, Request, TimedEvent } from "vhotplug";
  export const lend: Request = { action: "usb_attach", device: "1-2", permanent: true };
  export const read = (reply: OkReply<"status">, event: TimedEvent): string => reply.devices[0].id + event.time;
  // @ts-expect-error
  export const wrong: Request = { action: "usb_attach", permanent: "yes" };`;

const lab = useLab({ shared: true });

afterAll(() =>
  lab.exec(
    "rm -rf /usr/local/lib/node_modules /var/cache/npm /usr/local/bin/npm /usr/local/bin/vhotplug-*; groupdel vhotplug",
  ),
);

test("the npm tarball and one more step give the service, the hook and the group", async () => {
  const clone = await lendNpm(lab);
  symlinkSync(nodeModules, join(clone.here, "node_modules"));
  await npmOutside(clone.here, "pack");
  rmSync(join(clone.here, "node_modules"));
  // As where npm holds back install scripts.
  await lab.run(`npm install --global --ignore-scripts ${clone.inLab}/vhotplug-*.tgz`, { timeoutMs: 300_000 });
  await expectWorkingInstallation(lab);
});

test("a script in TypeScript is checked against the API's types", async () => {
  await lab.writeFile("/usr/local/lib/script.mts", SCRIPT);
  const tsc = "/opt/vhotplug/node_modules/.bin/tsc --ignoreConfig --noEmit --strict --module nodenext --lib es2023";
  expect(await lab.run(`cd /usr/local/lib; ${tsc} script.mts`)).toBe("");
});
