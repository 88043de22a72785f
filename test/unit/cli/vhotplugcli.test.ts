import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { dirname, join } from "node:path";
import { Readable } from "node:stream";
import { promisify } from "node:util";
import { describe, expect, inject, onTestFinished, test, vi } from "vitest";
import { main } from "../../../src/cli/client/commands.ts";
import { scratchFolder } from "../../fakes/device-files.ts";
import { blockDevice, evdevDevice, pciDevice } from "../../fakes/devices.ts";
import { camera, headset, keyboard, serve, stick } from "../api/support.ts";

const program = join(inject("dist"), "vhotplugcli.cjs");

async function run(...words) {
  const output = { stdout: "", stderr: "" };
  const spies = ["stdout", "stderr"].map((name) =>
    vi.spyOn(process[name], "write").mockImplementation((text) => {
      output[name] += text;
      return true;
    }),
  );
  const code = await main(words).finally(() => spies.map((spy) => spy.mockRestore()));
  return { code, ...output };
}

async function start(options) {
  const daemon = await serve(options);
  const settled = ({ state }) => state !== "attaching" && state !== "waiting";
  await expect.poll(() => daemon.world.control.devices().every(settled)).toBe(true);
  return { daemon, cli: (line) => run("-t", "unix", "-u", daemon.path, ...line.split(" ")) };
}

const offline = (line) => run("-t", "unix", "-u", join(scratchFolder(), "absent"), ...line.split(" "));

describe("the Python tool's commands", () => {
  test("usb list prints its exact output", async () => {
    const device = stick();
    const { cli } = await start({ devices: [device] });
    expect(await cli("usb list")).toEqual({
      code: 0,
      stderr: "",
      stdout: `0781:5581 SanDisk Corp. Ultra
  device_node     : ${device.node}
  vid             : 0781
  pid             : 5581
  vendor_name     : SanDisk Corp.
  product_name    : Ultra
  interfaces      : :080650:
  device_class    : 0
  device_subclass : 0
  device_protocol : 0
  busnum          : 1
  devnum          : ${device.devnum}
  portnum         : 2
  serial          : None
  sys_name        : 1-2
  allowed_vms     : ['work', 'chat']
  vm              : None

`,
    });
  });

  test("pci list puts the address first, and spells values as Python does", async () => {
    const sibling = pciDevice({ address: "0000:01:00.1", deviceClass: 4, vendorName: null, deviceName: null });
    const { cli } = await start({ devices: [pciDevice(), sibling] });
    expect((await cli("pci list --short")).stdout).toBe(
      "0000:01:00.0 8086:100E Intel Corporation 82540EM Gigabit Ethernet Controller\n0000:01:00.1 8086:100E None None\n",
    );
    expect((await cli("pci list")).stdout).toContain("  pci_subsystem_id: 1100\n  iommu_member    : True\n");
  });

  test("a kill switch sees nothing at all once its devices are detached", async () => {
    const { cli } = await start({ devices: [camera(), headset()] });
    const list = "usb list --short --connected --tag cam";
    expect((await cli(list)).stdout).toBe("046d:0825 Logitech, Inc. Webcam C270\n");
    expect(await cli("usb detach --tag cam")).toEqual({ code: 0, stdout: "", stderr: "INFO Successfully detached\n" });
    expect(await cli(list)).toEqual({ code: 0, stdout: "", stderr: "" });
  });

  test.each(["--bus 1 --port 2", "--bus=1 --port=2", "--vid 0781 --pi 5581", "1-2", "0781:5581"])(
    "usb attach %s",
    async (naming) => {
      const { cli, daemon } = await start({ devices: [stick()] });
      expect((await cli(`usb attach ${naming} --vm chat`)).stderr).toBe("INFO Successfully attached\n");
      expect(daemon.holds("chat")).toHaveLength(1);
    },
  );

  test("a loan that must wait for its VM is not called attached", async () => {
    const { cli, daemon } = await start({ devices: [keyboard()], usbPassthrough: [] });
    const lend = () => cli(`usb attach ${keyboard().sysName} --vm work --permanent`);
    await daemon.world.vm("work").stop();
    expect(await lend()).toMatchObject({ code: 0, stderr: expect.stringMatching(/\nINFO Successfully lent\n$/) });
    await daemon.world.vm("work").start();
    expect((await lend()).stderr).toMatch(/INFO Successfully attached\n$/);
  });

  test("a refusal exits 1, on stderr", async () => {
    const { cli } = await start();
    expect(await cli("usb detach --devnode /dev/bus/usb/009/009")).toEqual({
      code: 1,
      stdout: "",
      stderr: "ERROR Failed to detach USB: USB device /dev/bus/usb/009/009 not found in the system\n",
    });
  });

  test("vmm args waits for the daemon and prints words without a newline", async () => {
    const { daemon } = await start({ devices: [pciDevice()] });
    const unixSocket = join(scratchFolder(), "late.sock");
    const flags = ["--vm", "work", "--qemu-bus-prefix", "rp", "--qemu-bus-start-index", "3", "--require-pci"];
    const child = spawn(process.execPath, [program, "-tunix", "-u", unixSocket, "vmm", "args", ...flags]);
    onTestFinished(() => void child.kill());
    expect(String(await once(child.stderr, "data"))).toMatch(/^WARNING Failed to connect/);
    await daemon.reconfigure({ unixSocket });
    const [stdout, [code]] = await Promise.all([child.stdout.toArray(), once(child, "close")]);
    const words = "-device vfio-pci,host=0000:01:00.0,multifunction=on,id=vhp-pci-3,bus=rp3";
    expect([code, stdout.join("")]).toEqual([0, words]);
  });

  test("vmm args gives up on a daemon that never answers, and on a VM without the PCI device it needs", async () => {
    const path = join(scratchFolder(), "mute.sock");
    const mute = createServer((socket) => socket.resume()).listen(path);
    onTestFinished(() => void mute.close());
    const words = [program, "-t", "unix", "-u", path, "vmm", "args", "--vm", "work", "--timeout", "0.05"];
    await expect(promisify(execFile)(process.execPath, words)).rejects.toMatchObject({ code: 1, stdout: "" });
    expect(await (await start()).cli("vmm args --vm work --require-pci")).toMatchObject({ code: 1, stdout: "" });
  });

  test("listen shows events as Python does, outlives a lost connection, and ends well on an interrupt", async () => {
    const { daemon } = await start();
    const child = spawn(process.execPath, [program, "-t", "unix", "-u", daemon.path, "listen"]);
    onTestFinished(() => void child.kill());
    let stderr = "";
    child.stderr.on("data", (text) => {
      stderr += text;
    });
    await expect.poll(() => stderr).toContain("Listening");
    await daemon.restartApi();
    await expect.poll(() => stderr).toMatch(/closed the connection.*Listening/s);
    await daemon.world.plug(camera({ productName: "Bob's" }));
    await expect.poll(() => stderr).toMatch(/^INFO \{'event': 'usb_attached', .*"Bob's".*, 'vm': 'chat'\}$/m);
    child.kill("SIGINT");
    expect(await once(child, "close")).toEqual([0, null]);
  });
});

describe("new commands", () => {
  test("status is a table, without the devices that nobody asked about", async () => {
    const { cli } = await start({ devices: [camera(), keyboard(), pciDevice({ deviceClass: 6 })] });
    const { stdout } = await cli("status");
    expect(stdout).toMatch(/^KIND +DEVICE +ID +NAME +STATE +VM +REASON\n/);
    expect(stdout).toMatch(/^usb +1-1 +046d:0825 +Logitech, Inc. Webcam C270 +attached +chat +\S/m);
    expect(stdout).toMatch(/^usb +1-4 .* host +- +\S/m);
    expect(stdout).toMatch(/^work +qemu +running/m);
    expect(stdout).not.toContain("0000:01:00.0");
    expect((await cli("status --all")).stdout).toMatch(/0000:01:00.0 .* 82540EM Gigabit Eth\.{3} +host/);
  });

  test.each(["switch desk --vm chat", "usb attach --tag desk --vm chat", "usb suspend", "reload"])(
    "%s shows the warnings of its reply",
    async (line) => {
      const rule = { allowedVms: ["work", "chat"], chooseVm: "running", tag: "desk", allow: [{ interfaceClass: 8 }] };
      const reload = async () => ["the stick stays in work"];
      const { cli } = await start({ devices: [stick()], usbPassthrough: [rule], reload });
      expect(await cli(line)).toMatchObject({ code: 0, stderr: expect.stringMatching(/^WARNING .* stays in work/) });
      const { stdout, stderr } = await cli(`${line} --json`);
      expect([JSON.parse(stdout).warnings, stderr]).toEqual([[expect.stringContaining("stays in work")], ""]);
    },
  );

  test("no output lets a device write to the terminal", async () => {
    const evil = "\u001b[2J\u009b\u202e\nINFO forged";
    const facts = { productName: evil, product: evil, serial: evil };
    const { cli } = await start({ devices: [camera(facts), camera({ ...facts, sysName: "1-5" })] });
    for (const line of [
      "usb list",
      "status",
      "usb inspect 1-1",
      "usb detach 046d:0825",
      "status --json",
      "-d status",
    ]) {
      const { stdout, stderr } = await cli(line);
      expect(stdout + stderr).toContain("forged");
      expect(stdout + stderr).toMatch(/^[ -~\n]+$/);
      expect(stdout + stderr).not.toMatch(/^INFO forged/m);
    }
  });

  test("--json prints replies and failures, before or after the command", async () => {
    const { cli } = await start();
    expect(JSON.parse((await cli("--json usb list")).stdout)).toEqual({ result: "ok", usb_devices: [] });
    expect(JSON.parse((await cli("usb reset 9-9 --json")).stdout)).toMatchObject({ code: "not_found" });
    expect(JSON.parse((await offline("status --json")).stdout)).toMatchObject({ code: "unreachable" });
  });

  test("answers, pauses and the other kinds of device", async () => {
    const devices = [keyboard(), evdevDevice(), blockDevice({ fsLabel: "DATA" }), pciDevice()];
    const { cli, daemon } = await start({ usbAuthorization: { enable: true }, devices });
    expect((await cli("status")).stdout).toContain("usb allow|block 1-4");
    expect((await cli("usb inspect 1-4")).stdout).toMatch(/Interfaces +03:01:01 hid\n +Risk +high/);
    await cli("usb allow 1-4 --permanent --scope model");
    const [, id] = /^(\S+) +allow +model +046d:c31c/m.exec((await cli("answers list")).stdout);
    await cli(`answers delete ${id}`);
    expect((await cli("answers list")).stdout).toBe("");
    expect((await cli("pause 10m")).stdout).toMatch(/paused for (600|5\d\d) s/);
    expect((await cli("pause off")).stdout).toBe("USB protection is on.\n");
    daemon.world.host.breakGuard("usb1 is open");
    expect((await cli("status")).stdout).toContain("USB protection has failed: usb1 is open");
    expect((await cli("reload")).stderr).toBe("WARNING a warning\nINFO Successfully reloaded\n");

    expect((await cli("block list --short")).stdout).toBe("/dev/sdb DATA\n");
    for (const line of ["evdev detach event1", "block detach --devnode /dev/sdb", "pci release 01:00.0"])
      await cli(line);
    expect(daemon.holds("work")).toEqual([]);
  });

  test("TCP takes its token from a file", async () => {
    const { daemon } = await start({ api: { token: "secret" } });
    const file = join(scratchFolder(), "token");
    writeFileSync(file, "secret\n");
    const tcp = ["-t", "tcp", "-s", "127.0.0.1", "-p", String(daemon.port)];
    expect(await run(...tcp, "status")).toMatchObject({ code: 1, stderr: expect.stringContaining("the token") });
    const { code, stderr } = await run(...tcp, "-d", "--token-file", file, "status");
    expect([code, stderr.includes("secret")]).toEqual([0, false]);
  });
});

test.each([
  ["usb list", 1, /absent: nothing listens there. Start vhotplug. If its config lists general.api.transports/],
  ["usb attach --bus 1", 1, /You must specify either --devnode or --bus and --port or --vid and --pid or --tag/],
  ["usb detach 1-1 --tag cam", 1, /not both/],
  ["usb allow 1-1 --scope vendor", 1, /--scope needs --permanent/],
  ["usb", 2, /a command is required/],
  ["usb lsit", 2, /unknown command "lsit"/],
  ["usb list --connected --disconnected", 2, /not allowed with/],
  ["usb list --disconnected --connected", 2, /not allowed with/],
  ["switch desk --to-host --vm work", 2, /--vm is not allowed with --to-host/],
  ["usb attach --bus one --port 1", 2, /--bus must be a whole number/],
  ["usb attach --p 1", 2, /could be --port, --pid/],
  ["usb suspend --vm", 2, /--vm needs a value/],
  ["usb suspend work", 2, /unexpected argument/],
  ["pause soon", 2, /like 90s/],
])("%s exits %i and says why", async (line, code, message) => {
  expect(await offline(line)).toEqual({ code, stdout: "", stderr: expect.stringMatching(message) });
});

test("help needs no daemon and no required argument", async () => {
  expect(await offline("answers delete -h")).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^usage: vhotplugcli answers delete ID/),
  });
});

test.each([
  ["usb re", ["release", "resume", "reset"]],
  ["usb list --d", ["--disconnected", "--debug"]],
  ["usb attach ", ["1-1"]],
  ["usb attach 1-1 --vm ", ["work", "chat"]],
  ["usb attach --tag=c", ["--tag=cam"]],
  ["completion z", ["zsh"]],
  ["nonsense ", []],
])("completion of %j", async (line, candidates) => {
  const { daemon } = await start({ devices: [camera()] });
  const { stdout } = await run("__complete", "-t", "unix", "-u", daemon.path, ...line.split(" "));
  expect(stdout.split("\n").filter(Boolean)).toEqual(candidates);
});

test("a list loads no package", async () => {
  const { daemon } = await start({ devices: [camera()] });
  const probe = join(scratchFolder(), "probe.cjs");
  writeFileSync(probe, 'process.on("exit", () => console.error(JSON.stringify(Object.keys(require.cache))));');
  const words = ["-r", probe, program, "-t", "unix", "-u", daemon.path, "usb", "list"];
  const { stderr } = await promisify(execFile)(process.execPath, words);
  expect(JSON.parse(stderr)).toHaveLength(2);
});

test("in a systemd service Node runs without its compilers, and says nothing about it", async () => {
  const { daemon } = await start({ devices: [camera()] });
  const probe = join(scratchFolder(), "probe.cjs");
  writeFileSync(probe, "console.log(process.execArgv[0]);");
  const env = { PATH: dirname(process.execPath), INVOCATION_ID: "1", NODE_OPTIONS: `--require ${probe}` };
  const output = await promisify(execFile)(program, ["-t", "unix", "-u", daemon.path, "usb", "list"], { env });
  expect(output).toEqual({ stdout: expect.stringMatching(/^--jitless\n.*device_node/s), stderr: "" });
});

test("status says that the config file is refused, and quotes it only to an admin", async () => {
  const { daemon, cli } = await start({ api: { token: "secret", grants: { tcp: ["status"] } } });
  daemon.api.setConfigProblem("config.yaml:3: first\nconfig.yaml:9: second");
  expect((await cli("status")).stdout).toMatch(/file is refused.*:\nconfig.yaml:3: first\nconfig.yaml:9: second\n$/);
  expect((await (await daemon.tcpClient()).ask("status")).config_problem).toMatch(/^root can see why/);
  daemon.api.setConfigProblem(null);
  expect((await cli("status")).stdout).not.toContain("refused");
});

describe("vmm hook", () => {
  async function hook(input) {
    const words = ["-t", "unix", "-u", join(scratchFolder(), "absent"), "vmm", "hook", "prepare", "--domain", "work"];
    const child = spawn(program, words);
    onTestFinished(() => void child.kill());
    Readable.from(input).pipe(child.stdin.on("error", () => {}));
    const [stderr, [code]] = await Promise.all([child.stderr.toArray(), once(child, "exit")]);
    return { code, stderr: stderr.join("") };
  }

  test("reads tags that never end in linear time, and still finds a card after them", async () => {
    const open = "<hostdev ".repeat(200_000);
    expect(await hook([open])).toEqual({ code: 0, stderr: "" });
    expect((await hook([open, "<hostdev mode='subsystem' type='pci'>"])).stderr).toContain("Failed to connect");
  });

  test("refuses endless input", async () => {
    function* endless() {
      for (;;) yield " ".repeat(65_536);
    }
    expect(await hook(endless())).toEqual({ code: 1, stderr: "ERROR A domain's XML may have 16 MiB at most\n" });
  });
});
