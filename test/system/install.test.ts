// Installs the work tree as a user would, into folders of its own, with no compiler on PATH.
import { execFile, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { commitWorkTree, userEnv } from "../support/fresh-clone.ts";

const root = fileURLToPath(new URL("../..", import.meta.url));
const { version } = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));
const home = mkdtempSync(join(tmpdir(), "install-"));
const [tools, source] = ["tools", "source"].map((name) => join(home, name));
const env = { ...userEnv, PATH: tools };

async function run(program, args, cwd = home) {
  return (await promisify(execFile)(program, args, { cwd, env })).stdout;
}

function install(name, ...args) {
  return run("npm", ["install", "--global", "--prefer-offline", "--prefix", join(home, name), ...args]);
}

async function installTarball() {
  symlinkSync(join(root, "node_modules"), join(source, "node_modules"));
  await run("npm", ["pack", "--pack-destination", home], source);
  // As where npm holds back install scripts.
  await install("tarball", "--ignore-scripts", join(home, `vhotplug-${version}.tgz`));
}

beforeAll(async () => {
  mkdirSync(tools);
  symlinkSync(process.execPath, join(tools, "node"));
  for (const name of ["npm", "git", "sh", "sed", "basename", "uname"]) {
    symlinkSync(execFileSync("sh", ["-c", `command -v ${name}`], { encoding: "utf8" }).trim(), join(tools, name));
  }
  commitWorkTree(source);
  await Promise.all([install("git", "--install-links", `git+file://${source}`), installTarball()]);
  rmSync(source, { recursive: true });
});

afterAll(() => rmSync(home, { recursive: true }));

describe.each(["tarball", "git"])("installed from %s", (name) => {
  const prefix = join(home, name);
  const folder = join(prefix, "lib/node_modules/vhotplug");
  const [vhotplug, vhotplugcli] = ["vhotplug", "vhotplugcli"].map((command) => join(prefix, "bin", command));

  test("a config is checked against the schema", async () => {
    expect(await run(vhotplug, ["check", "-c", join(folder, "examples/qemu.yaml")])).toContain("is valid");
    writeFileSync(join(prefix, "bad.yaml"), "general: { persistency: maybe }");
    await expect(run(vhotplug, ["check", "-c", join(prefix, "bad.yaml")])).rejects.toThrow(/bad.yaml:1:.*persistency/);
  });

  test("the daemon answers the client, and serves its console and metrics", async () => {
    const unixSocket = join(prefix, "api.sock");
    const anyPort = { enable: true, port: 0 };
    const api = { transports: ["unix"], unixSocket };
    const general = { persistency: false, runtimeDir: join(prefix, "run"), api, console: anyPort, metrics: anyPort };
    writeFileSync(join(prefix, "config.json"), JSON.stringify({ general }));
    const daemon = spawn(vhotplug, ["-c", join(prefix, "config.json")], { cwd: home, env });
    const ended = once(daemon, "exit");
    onTestFinished(() => daemon.kill() && ended);
    let log = "";
    daemon.stderr.on("data", (text) => (log += text));
    await expect.poll(() => log).toContain("Waiting for new devices");
    await expect.poll(() => log).toContain("Metrics are at");

    // Unlike a browser, Node does not resolve the link's name by itself.
    const link = `http://127.0.0.1:${new URL(await run(vhotplugcli, ["-t", "unix", "-u", unixSocket, "console"])).port}`;
    const [, script] = /<script[^>]* src="([^"]+)"/.exec(await (await fetch(link)).text());
    expect((await fetch(new URL(script, link))).headers.get("content-type")).toContain("javascript");
    const metrics = await fetch(/Metrics are at (\S+)/.exec(log)[1]);
    expect(await metrics.text()).toContain(`vhotplug_build_info{version="${version}"} 1`);
  });

  test("the native modules load", async () => {
    const script = `[require("koffi").load(null).func("int abs(int)")(-3), typeof require("usb").WebUSB].join()`;
    expect(await run("node", ["--print", script], folder)).toBe("3,function\n");
  });

  test("a script in TypeScript is checked against the API's types", async () => {
    const script = join(prefix, "lib/script.mts");
    const lines = [
      'import type { OkReply, Request, TimedEvent } from "vhotplug";',
      'export const lend: Request = { action: "usb_attach", device: "1-2", permanent: true };',
      'export const read = (reply: OkReply<"status">, event: TimedEvent): string => reply.devices[0].id + event.time;',
      "// @ts-expect-error",
      'export const wrong: Request = { action: "usb_attach", permanent: "yes" };',
    ];
    writeFileSync(script, lines.join("\n"));
    const options = ["--ignoreConfig", "--noEmit", "--strict", "--module", "nodenext"];
    expect(await run(join(root, "node_modules/.bin/tsc"), [...options, script])).toBe("");
    expect(["ajv", "@sinclair"].filter((name) => existsSync(join(folder, "node_modules", name)))).toEqual([]);
  });

  test("the schemas, units and man pages are there", () => {
    const files = [
      "schemas/config.schema.json",
      "schemas/api.schema.json",
      "systemd/vhotplug.service",
      "systemd/vhotplug-guest.service",
    ];
    expect(files.filter((file) => !existsSync(join(folder, file)))).toEqual([]);
    const page = (path) => readFileSync(join(folder, "dist/man", path), "utf8");
    expect(page("vhotplug.8")).toContain("vhotplug doctor");
    expect(page("vhotplugcli.1")).toContain("vhotplugcli usb attach");
    expect(page("vhotplug-config.5")).toContain(`vhotplug ${version}`);
  });
});
