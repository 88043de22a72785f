// No failure opens USB: every check here reads the kernel's own settings.
import { beforeAll, describe, expect, test } from "vitest";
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
  ["a socket that cannot be made", guarded({ api: { transports: ["unix"], unixSocket: "/proc/api" } }), /proc\/api/],
  ["a syntax error", '{"usbAuthorization": {"enable": true}, "vms": [', /try.json:1/],
])("a start that fails on %s leaves new devices blocked", async (_, config, cause) => {
  await lab.run(`echo 1 | tee ${DEFAULTS}`);
  const { code, stderr } = await tryDaemon(config);
  expect(await defaults()).toBe("0");
  expect({ code, stderr }).toEqual(refused(cause));
  expect(stderr).toContain("stay blocked");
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
