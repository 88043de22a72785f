// An installation by npm inside the lab, which has no compiler, npm or network. This machine lends its npm and a cache.
import { execFile } from "node:child_process";
import { chmodSync, cpSync, mkdirSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { promisify } from "node:util";
import { expect, inject } from "vitest";
import { dependencies, version } from "../../package.json";
import { findProgram } from "../../src/common/run.ts";
import { commitWorkTree, userEnv } from "../support/fresh-clone.ts";
import { repoRoot } from "./harness/host.ts";
import type { Lab } from "./harness/lab.ts";
import { setAside } from "./harness/product.ts";
import { LIBVIRT_HOOK } from "./harness/vms/libvirt.ts";

const INSTALLED = "/usr/local/lib/node_modules/vhotplug";

export async function npmOutside(cwd: string, ...args: string[]): Promise<string> {
  return (await promisify(execFile)("npm", args, { cwd, env: userEnv })).stdout.trim();
}

/** Gives the lab an `npm`. Returns a clone of the work tree, by its path here and in the lab. */
export async function lendNpm(
  lab: Lab,
  { withBuildTools = false, cached = dependencies } = {},
): Promise<{ here: string; inLab: string }> {
  const folder = mkdtempSync(join(inject("labProduct"), "npm-"));
  const shared = `/opt/vhotplug/${basename(folder)}`;
  chmodSync(folder, 0o755);
  cpSync(join(realpathSync(findProgram("npm")), "../.."), join(folder, "npm"), { recursive: true });
  commitWorkTree(join(folder, "clone"));

  const fetching = join(folder, "fetching");
  const intoCache = ["--ignore-scripts", "--no-audit", "--cache", join(folder, "cache")];
  mkdirSync(fetching);
  writeFileSync(join(fetching, "package.json"), JSON.stringify({ dependencies: cached }));
  await npmOutside(fetching, "install", ...intoCache);
  if (withBuildTools) {
    for (const name of ["package.json", "package-lock.json"]) cpSync(join(repoRoot, name), join(fetching, name));
    await npmOutside(fetching, "ci", ...intoCache);
  }
  rmSync(fetching, { recursive: true });

  // The cache knows each package by its address.
  const registry = await npmOutside(folder, "config", "get", "registry");
  const settings = { registry, cache: "/var/cache/npm", offline: true, audit: false, "update-notifier": false };
  const lines = Object.entries(settings).map(([name, value]) => `${name}=${value}\n`);
  await lab.writeFile("/root/.npmrc", lines.join(""));
  await lab.run(
    `${setAside}; cp -r ${shared}/cache /var/cache/npm; ln -sf ${shared}/npm/bin/npm-cli.js /usr/local/bin/npm`,
    {
      timeoutMs: 300_000,
    },
  );
  return { here: join(folder, "clone"), inLab: `${shared}/clone` };
}

/** Takes the manual's further steps, and tries the parts that come from other npm packages. */
export async function expectWorkingInstallation(lab: Lab): Promise<void> {
  const config = "general: { console: { enable: true }, metrics: { enable: true, port: 2002 } }\n";
  await lab.writeFile("/etc/vhotplug/config.yaml", config);
  await lab.run("vhotplug-setup; systemctl is-enabled vhotplug");
  expect(await lab.run("stat -c '%G %a' /var/lib/vhotplug/vhotplug.sock")).toBe("vhotplug 660");
  expect(await lab.run(`stat -c %a ${LIBVIRT_HOOK}`)).toBe("755");
  expect(await lab.run("vhotplugcli -t unix status")).toContain("No VMs");

  const get = (port: number, path: string) =>
    lab.run(`socat -t 60 - TCP:127.0.0.1:${port},shut-none`, {
      input: `GET ${path} HTTP/1.0\r\nHost: 127.0.0.1:${port}\r\n\r\n`,
    });
  const [, script] = /<script[^>]* src="\.?\/?([^"]+)"/.exec(await get(2001, "/"));
  expect(await get(2001, `/${script}`)).toMatch(/^content-type: \S*javascript/im);
  expect(await get(2002, "/metrics")).toContain(`vhotplug_build_info{version="${version}"} 1`);
  expect(await lab.run(`cd ${INSTALLED}; node --print 'typeof require("usb").WebUSB'`)).toBe("function");

  for (const file of ["schemas/config.schema.json", "schemas/api.schema.json", "examples/qemu.yaml"]) {
    expect(await lab.exists(`${INSTALLED}/${file}`), file).toBe(true);
  }
  expect(await lab.readFile(`${INSTALLED}/dist/man/vhotplug-config.5`)).toContain(`vhotplug ${version}`);
  expect(await lab.list(`${INSTALLED}/node_modules`)).not.toContain("ajv");

  await lab.run("vhotplug-setup remove");
  expect(
    await lab.run("find /etc/systemd /etc/libvirt -name 'vhotplug*' -not -type d; pgrep -f vhotplug[.]cjs || true"),
  ).toBe("");
}
