// Debian's USBGuard and the daemon see the same plugs under "only the first keyboard". The kernel gives their verdicts.
import { expect, test } from "vitest";
import { type Daemon, type LabProcess, type UsbDevice, useLab, waitFor } from "./harness/index.ts";

const lab = useLab();

const KEYBOARD = "with-interface equals { 03:01:01 }";
const RULES = `allow ${KEYBOARD} if !allowed-matches(${KEYBOARD})
allow with-interface equals { 03:01:02 } if allowed-matches(${KEYBOARD})
`;
const [rules, conf] = ["/run/lab/rules.conf", "/run/lab/usbguard.conf"];

/** Gives the ports with an authorized device, after each step. `judged` lists the devices that have their verdict. */
async function play(start: () => Promise<unknown>, judged: () => Promise<string[]>): Promise<string[]> {
  const devices = new Map<number, UsbDevice>();
  const verdicts: string[] = [];
  const plug = async (port: number, kind = "kbd") => devices.set(port, await lab.plugUsb(kind, { port }));
  const unplug = async (port: number) => {
    await devices.get(port).unplug();
    devices.delete(port);
  };
  const look = async () => {
    const names = [...devices.values()].map(({ sysName }) => sysName).sort();
    await expect.poll(async () => (await judged()).sort()).toEqual(names);
    const values = await Promise.all(
      [...devices.values()].map(({ sysPath }) => lab.attribute(`${sysPath}/authorized`)),
    );
    verdicts.push(String([...devices.keys()].filter((_, index) => values[index] === "1")));
  };
  for (const port of [10, 3]) await plug(port);
  await start();
  await look();
  await plug(1);
  await plug(2, "mouse");
  await look();
  await unplug(3);
  await look();
  await plug(5, "mouse");
  await plug(4);
  await look();
  for (const port of [...devices.keys()]) await unplug(port);
  return verdicts;
}

test("the imported rules give USBGuard's verdicts at the start, and after each plug and unplug", async () => {
  await lab.writeFile(rules, RULES, 0o600);
  await lab.writeFile(conf, `RuleFile=${rules}\nImplicitPolicyTarget=block\nIPCAllowedUsers=root\n`, 0o600);
  const config = await lab.run(["vhotplug", "import", "usbguard", conf]);

  let daemon: Daemon;
  const ours = await play(
    async () => (daemon = await lab.startDaemon({ config, configName: "config.yaml" })),
    async () => {
      const usb = (await lab.api({ action: "status" })).devices.filter(({ kind }) => kind === "usb");
      const isDone = async ({ sys_name, state }) =>
        (await lab.attribute(`/sys/bus/usb/devices/${sys_name}/authorized`)) === (state === "host" ? "1" : "0");
      return (await Promise.all(usb.map(isDone))).every(Boolean) ? usb.map(({ sys_name }) => sys_name) : [];
    },
  );
  await daemon.stop();

  let usbguard: LabProcess;
  const theirs = await play(
    async () => {
      usbguard = await lab.spawn(["usbguard-daemon", "-k", "-c", conf]);
      await waitFor("USBGuard", async () => (await lab.exec(["usbguard", "list-devices"])).code === 0);
    },
    async () => (await lab.run(["usbguard", "list-devices"])).match(/(?<=via-port ")\d+-\d+/g) ?? [],
  );
  await usbguard.kill();
  expect({ ours, theirs }).toEqual({ ours: theirs, theirs: ["3", "3,2", "2", "2,4"] });
});
