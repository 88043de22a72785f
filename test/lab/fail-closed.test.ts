// No failure opens USB: every check here reads the kernel's own settings.
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { apiSocket, type Daemon, type UsbDevice, useLab, waitFor } from "./harness/index.ts";

const lab = useLab({ shared: true });

const DEFAULTS = "/sys/bus/usb/devices/usb*/authorized_default /sys/module/usbcore/parameters/authorized_default";
const TRY = "/run/lab/try.json";

const guarded = (general = {}) => ({
  usbAuthorization: { enable: true, hostDeny: [{ serial: "denied" }] },
  general: { api: { transports: ["unix"] }, ...general },
});

/** The distinct values of `authorized_default`. */
const defaults = async () => [...new Set((await lab.run(`cat ${DEFAULTS}`)).split("\n"))].join();
const writeTry = (config) => lab.writeFile(TRY, typeof config === "string" ? config : JSON.stringify(config));
const refused = (stderr) => ({ code: 1, stderr: expect.stringMatching(stderr) });

async function tryDaemon(config) {
  await writeTry(config);
  return lab.exec(`timeout 40 vhotplug -c ${TRY}`);
}

test.each([
  ["a missing token file", guarded({ api: { transports: ["unix"], tokenFile: "/run/lab/none" } }), /none/],
  ["a syntax error", '{"usbAuthorization": {"enable": true}, "vms": [', /try.json:1/],
])("a start that fails on %s leaves new devices blocked", async (_, config, cause) => {
  await lab.run(`echo 1 | tee ${DEFAULTS}`);
  const { code, stderr } = await tryDaemon(config);
  expect(await defaults()).toBe("0");
  expect({ code, stderr }).toEqual(refused(cause));
  expect(stderr).toContain("stay blocked");
});

describe("a boot with a config that was accepted before", () => {
  const CONFIG = "/etc/vhotplug/config.yaml";
  const good = "usbAuthorization:\n  enable: true\n  unmatched: block\n  hostAllow:\n    - serial: own\n";
  const powerOff = () => lab.run(`rm -rf /run/vhotplug; echo 1 | tee ${DEFAULTS}`);
  const start = () => lab.startDaemon({ config: null });
  afterAll(() => lab.reset());

  test("keeps USB guarded and lets in the trusted keyboard, though the file is refused", async () => {
    await powerOff();
    await lab.writeFile(CONFIG, good);
    await (await start()).stop();
    await powerOff();
    await lab.writeFile(CONFIG, good.replace("usbAuthorization:", "usbAuthorization"));
    const daemon = await start();
    expect(await defaults()).toBe("0");
    const stranger = await lab.plugUsb("kbd", { serial: "stranger" });
    const own = await lab.plugUsb("kbd", { serial: "own" });
    await expect.poll(() => own.drivers()).toEqual(["usbhid"]);
    expect(await lab.attribute(`${stranger.sysPath}/authorized`)).toBe("0");
    expect(daemon.log()).toMatch(/ERROR .*config.yaml:\d+.*The earlier config stays in force/s);
    expect(await lab.exec("cat /var/lib/vhotplug/config.accepted", { user: "nobody" })).toMatchObject(
      refused("denied"),
    );

    // Mended under another name, with a Latin-1 byte in a comment.
    await lab.run(`rm ${CONFIG}; printf '# caf\\351\\n%s' '${good}' > /etc/vhotplug/config.yml`);
    expect(await lab.api({ action: "reload" })).toMatchObject({ result: "ok" });
    await daemon.stop();
  });

  test("keeps USB guarded when the file is gone", async () => {
    await powerOff();
    await lab.run("rm -f /etc/vhotplug/*");
    const daemon = await start();
    expect(await defaults()).toBe("0");
    expect(await lab.api({ action: "status" })).toMatchObject({ config_problem: expect.stringContaining("no such") });
    await daemon.stop();
  });

  test("keeps the guard of a release that kept no copy, also through the next boot", async () => {
    await lab.run(`rm -f /var/lib/vhotplug/config.accepted*; : > ${CONFIG}`);
    expect(await lab.exec("timeout 40 vhotplug")).toMatchObject(refused("USB is guarded"));
    await powerOff();
    expect(await lab.exec("timeout 40 vhotplug")).toMatchObject(refused("USB is guarded"));
    expect(await defaults()).toBe("0");
  });
});

test("a full runtimeDir does not keep a daemon from blocking, nor from undoing it", async () => {
  const runtimeDir = "/run/lab/full";
  await lab.run(
    `echo 1 | tee ${DEFAULTS}; mount --mkdir -t tmpfs -o size=4k full ${runtimeDir}; echo > ${runtimeDir}/x`,
  );
  await writeTry(guarded({ runtimeDir }));
  const daemon = await lab.spawn(["vhotplug", "-c", TRY]);
  try {
    await waitFor("the daemon", () => daemon.output.stderr.includes("Waiting for new devices"));
    expect(await defaults()).toBe("0");
    expect(await lab.exec("vhotplug restore")).toMatchObject(refused(`pid ${daemon.pid}`));
    expect(await defaults()).toBe("0");

    await writeTry({ general: guarded({ runtimeDir }).general });
    expect(await lab.api({ action: "reload" })).toMatchObject({ result: "ok" });
    expect(await defaults()).toBe("1");
  } finally {
    await daemon.kill();
    await lab.run(["umount", "--lazy", runtimeDir]);
  }
});

describe("while the service runs", () => {
  let daemon: Daemon;
  let keyboard: UsbDevice;
  const isAuthorized = async () => (await lab.attribute(`${keyboard.sysPath}/authorized`)) === "1";

  beforeAll(async () => {
    const api = { transports: ["unix"], unixSocketMode: "0666" };
    daemon = await lab.startDaemon({ config: guarded({ api, metrics: { enable: true, port: 9999 } }) });
    keyboard = await lab.plugUsb("kbd", { serial: "denied" });
  });

  const allowsAll = { enable: true, hostAllow: [{ interfaceClass: "hid" }] };
  test.each([
    ["the same runtimeDir", {}],
    ["another runtimeDir", { usbAuthorization: allowsAll, general: { runtimeDir: "/run/lab/other" } }],
  ])("a second daemon with %s is refused before it changes anything", async (_, config) => {
    const second = await tryDaemon(config);
    expect([await defaults(), await isAuthorized()]).toEqual(["0", false]);
    expect(second).toMatchObject(refused(`pid ${daemon.pid}: .*${daemon.configPath}`));
  });

  test("what another program opens is closed again, without anybody asking the daemon", async () => {
    await lab.run(`echo 1 | tee ${DEFAULTS}`);
    await expect.poll(defaults).toBe("0");
    await lab.run(`echo 1 > ${keyboard.sysPath}/authorized`);
    await expect.poll(isAuthorized).toBe(false);
  });

  test("a controller that cannot be closed shows in the status, the metrics and a reload", async () => {
    const setting = "/sys/bus/usb/devices/usb1/authorized_default";
    const metric = async () => {
      const request = "GET /metrics HTTP/1.0\r\nHost: localhost\r\n\r\n";
      const page = await lab.run("socat -t 30 - TCP:127.0.0.1:9999,shut-none", { input: request });
      return /^vhotplug_usb_protection (\d)/m.exec(page)?.[1];
    };
    await lab.run(`echo 1 > /run/lab/open; chattr +i /run/lab/open; mount --bind /run/lab/open ${setting}`);
    try {
      const { protection } = await lab.api({ action: "status" });
      expect(protection).toMatchObject({ enabled: false, problem: expect.stringContaining("usb1") });
      expect(await metric()).toBe("0");
      expect(await lab.api({ action: "reload" })).toMatchObject({ error: expect.stringContaining("not blocked") });
    } finally {
      await lab.run(`umount ${setting}; chattr -i /run/lab/open`);
    }
    expect([await metric(), await defaults()]).toEqual(["1", "0"]);
  });

  test("a user whom the socket's new mode shuts out is disconnected", async () => {
    const nobody = ["setpriv", "--reuid", "nobody", "--regid", "nogroup", "--clear-groups"];
    const subscribe = `echo '{"action":"enable_notifications"}' | socat -t 600 - UNIX-CONNECT:${apiSocket},shut-none`;
    const listener = await lab.spawn([...nobody, "sh", "-c", subscribe]);
    await waitFor("the subscription", () => listener.output.stdout.includes('"ok"'));
    await daemon.writeConfig(guarded());
    await lab.run("vhotplug reload");
    await waitFor("the connection to end", () => !listener.running());
  });
});
