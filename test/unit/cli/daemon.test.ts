// The built daemon as a process. Its configs take no device, so it leaves this machine alone.
import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { beforeEach, expect, inject, onTestFinished, test, vi } from "vitest";
import { stringify } from "yaml";
import { scratchFolder } from "../../fakes/device-files.ts";

const command = (name) => join(inject("dist"), `${name}.cjs`);
const run = (name, ...args) =>
  spawnSync(process.execPath, [command(name), ...args], { encoding: "utf8", timeout: 20_000 });

let folder: string;
let configPath: string;

beforeEach(() => {
  folder = scratchFolder();
  configPath = join(folder, "config.json");
  vi.stubEnv("VHOTPLUG_ACCEPTED_DIR", join(folder, "accepted"));
});

function writeConfig(vmName, { api: apiSettings, ...more } = {}) {
  const api = { transports: ["unix"], unixSocket: join(folder, "api.sock"), ...apiSettings };
  const general = { statePath: join(folder, "state"), runtimeDir: join(folder, "run"), api, ...more };
  const vms = [{ name: vmName, type: "qemu", socket: join(folder, "not/yet/there.qmp") }];
  writeFileSync(configPath, JSON.stringify({ vms, general }));
}

async function startDaemon(...flags) {
  const child = spawn(process.execPath, [command("vhotplug"), "-c", configPath, ...flags]);
  // It must be gone before its folder is removed, since it writes its history there a moment late.
  onTestFinished(() => crash({ child }));
  let log = "";
  child.stderr.on("data", (text) => {
    log += text;
  });
  const logged = (text) => expect.poll(() => log).toContain(text);
  await logged("Waiting for new devices");
  return { child, logged, lines: () => log.trimEnd().split("\n") };
}

const status = () =>
  JSON.parse(run("vhotplugcli", "-t", "unix", "-u", join(folder, "api.sock"), "--json", "status").stdout);
const vmNames = () => status().vms.map(({ name }) => name);

async function crash({ child }) {
  if (child.kill("SIGKILL")) await once(child, "exit");
}

test("it waits for a VM, reloads on SIGHUP, outlives a broken file and ends cleanly", async () => {
  writeConfig("first");
  const { child, logged } = await startDaemon("-a");
  await logged("INFO VM first is not running");

  writeConfig("second");
  child.kill("SIGHUP");
  await logged("INFO Reloaded");
  writeFileSync(configPath, '{"vms": [');
  child.kill("SIGHUP");
  await logged("The earlier config stays in force");
  expect(vmNames()).toEqual(["second"]);

  child.kill("SIGTERM");
  expect(await once(child, "exit")).toEqual([0, null]);
});

test("a console that the config does not mention listens from root's request until it is revoked", async () => {
  writeConfig("first", { console: { port: 0 } });
  const { lines } = await startDaemon();
  expect(lines().join()).not.toContain("console listens");
  const cli = (...words) => run("vhotplugcli", "-t", "unix", "-u", join(folder, "api.sock"), "console", ...words);
  const page = `http://127.0.0.1:${new URL(cli().stdout).port}/`;
  expect(await (await fetch(page)).text()).toContain("<title>vhotplug</title>");
  expect(cli("--revoke").status).toBe(0);
  await expect(fetch(page)).rejects.toMatchObject({ cause: { code: "ECONNREFUSED" } });
});

test("a start on a refused file uses the last accepted config, and says so until the file is mended", async () => {
  writeConfig("first");
  let daemon = await startDaemon();
  const reload = () => run("vhotplug", "reload", "--pid", String(daemon.child.pid)).status;
  writeConfig("second", { api: { token: "the-secret-of-this-test" } });
  expect(reload()).toBe(0);
  writeConfig("third", { api: { tokenFile: join(folder, "none") } });
  expect([reload(), status().config_problem]).toEqual([1, expect.stringContaining("none")]);

  for (const [damage, cause] of [
    [() => {}, "none"],
    [() => writeFileSync(configPath, '{"vms": ['), "config.json:1"],
    [() => writeFileSync(configPath, ""), "empty"],
    [() => rmSync(configPath), "no such file"],
  ]) {
    await crash(daemon);
    damage();
    daemon = await startDaemon();
    expect(daemon.lines().join("\n")).toMatch(new RegExp(`ERROR .*${cause}.*ERROR The earlier config stays`, "s"));
    expect(status()).toMatchObject({ vms: [{ name: "second" }], config_problem: expect.stringContaining(cause) });
  }
  const modes = readdirSync(join(folder, "accepted"))
    .filter((name) => name.includes(".accepted"))
    .map((name) => statSync(join(folder, "accepted", name)).mode);
  expect(modes.map((mode) => mode & 0o777)).toEqual([0o600, 0o600]);

  writeConfig("third");
  expect([reload(), vmNames(), status().config_problem ?? null]).toEqual([0, ["third"], null]);
}, 90_000);

test("a restored accepted copy gives way to the config in force at the next reload", async () => {
  const accepted = () => join(folder, "accepted", readdirSync(join(folder, "accepted")).sort()[0]);
  writeConfig("first");
  const { child } = await startDaemon();
  const reload = () => run("vhotplug", "reload", "--pid", String(child.pid)).status;
  const backup = readFileSync(accepted());
  writeConfig("second");
  expect(reload()).toBe(0);
  writeFileSync(accepted(), backup);
  expect([reload(), readFileSync(accepted(), "utf8")]).toEqual([0, expect.stringContaining("second")]);
});

test("a config from another path does not stand in, and the daemon says whether USB is guarded", async () => {
  writeConfig("first");
  await crash(await startDaemon());
  writeFileSync(join(folder, "other.json"), '{"vms": [');
  expect(run("vhotplug", "-c", join(folder, "other.json"))).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/other.json:1.*no accepted config.*USB is not guarded/s),
  });
});

test("a second daemon for the runtimeDir refuses and names the first, but a crash leaves no lock", async () => {
  writeConfig("first", { api: { transports: [] } });
  const { child } = await startDaemon();
  writeConfig("second");
  expect(run("vhotplug", "-c", configPath)).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(`pid ${child.pid}: .*config.json.*already uses the runtimeDir`),
  });
  expect(existsSync(join(folder, "api.sock"))).toBe(false);

  child.kill("SIGKILL");
  await once(child, "exit");
  await startDaemon();
});

test("a reload refuses a misspelt VM in YAML, as check does", async () => {
  writeConfig("job2");
  const { child } = await startDaemon();
  const file = { ...JSON.parse(readFileSync(configPath, "utf8")), usbPassthrough: [{ targetVm: "jbo2", allow: [] }] };
  writeFileSync(configPath, stringify(file));
  const refusal = { status: 1, stderr: expect.stringContaining('unknown VM "jbo2"; did you mean "job2"?') };
  expect(run("vhotplug", "check", "-c", configPath)).toMatchObject(refusal);
  expect(run("vhotplug", "reload", "--pid", String(child.pid))).toMatchObject(refusal);
});

test("a reload applies whole or not at all, and `vhotplug reload` says which", async () => {
  const busy = createServer().listen(0, "127.0.0.1");
  onTestFinished(() => void busy.close());
  await once(busy, "listening");
  const { port } = busy.address();
  writeConfig("first");
  const { child } = await startDaemon();
  const reload = () => run("vhotplug", "reload", "--pid", String(child.pid));
  const mode = () => statSync(join(folder, "api.sock")).mode & 0o777;

  const open = { unixSocketMode: "0666" };
  for (const [general, cause] of [
    [{ api: { ...open, tokenFile: join(folder, "no-token") } }, "no-token"],
    [{ api: { ...open, transports: ["unix", "tcp"], port } }, "already listening"],
    [{ api: open, metrics: { enable: true, port } }, "Cannot start the metrics server"],
  ]) {
    writeConfig("second", general);
    expect(reload()).toMatchObject({ status: 1, stderr: expect.stringContaining(cause) });
    expect([vmNames(), mode()]).toEqual([["first"], 0o600]);
  }
  writeConfig("second", { api: open });
  expect(reload()).toMatchObject({ status: 0 });
  expect([vmNames(), mode()]).toEqual([["second"], 0o666]);
});

test("with --log-json every line is JSON", async () => {
  writeConfig("100%s");
  const { lines } = await startDaemon("--log-json");
  const records = lines().map((line) => JSON.parse(line));
  expect(records).toContainEqual({ level: "info", time: expect.any(String), msg: "VM 100%s is not running" });
});

test.each([
  [["status"], 'run "vhotplugcli status"'],
  [["check", "-c", "one", "other"], "either with -c or as FILE"],
  [["chek"], 'unknown command "chek"; the commands are check, explain'],
  [["check", "-a"], "unknown option -a"],
  [["guest", "-p", "0"], "--port must be a whole number above 0"],
  [["-c", "/no/such/config.json"], "/no/such/config.json"],
])("the arguments %j exit with 1 and say why", (args, message) => {
  expect(run("vhotplug", ...args)).toMatchObject({ status: 1, stderr: expect.stringContaining(message) });
});

test.each([
  ["check FILE"],
  ["-c FILE check"],
  ["check -c FILE"],
  ["check --conf=FILE"],
  ["-ad --no-debug --attach -cFILE check"],
])("%s finds the config", (line) => {
  writeConfig("first");
  const words = line.split(" ").map((word) => word.replace("FILE", configPath));
  expect(run("vhotplug", ...words)).toMatchObject({ status: 0, stdout: expect.stringContaining("is valid") });
});

test.each([
  ["-V", /^\d+\.\d+\.\d+\n$/],
  ["help", /^usage: vhotplug \[COMMAND\].*--attach-connected/s],
  ["help guest", /^usage: vhotplug guest .*--port/s],
])("%s prints its answer", (line, answer) => {
  expect(run("vhotplug", ...line.split(" "))).toMatchObject({ status: 0, stdout: expect.stringMatching(answer) });
});
