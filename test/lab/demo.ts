// `npm run demo`: a keyboard is plugged into the lab, and types into a guest.
import { messageOf } from "../../src/common/failure.ts";
import { ensureHostPackages } from "./harness/host.ts";
import { Lab } from "./harness/lab.ts";
import { vmSocket } from "./harness/vms/vm.ts";
import { waitFor } from "./harness/wait.ts";

const config = {
  vms: [{ name: "work", type: "qemu", socket: vmSocket("work") }],
  usbPassthrough: [{ description: "Keyboards", targetVm: "work", allow: [{ interfaceClass: "hid" }] }],
  general: { api: { transports: ["unix"] } },
};

/** Linux key codes of the word that is typed. */
const keys = new Map([
  [35, "h"],
  [23, "i"],
]);

function step(title: string): void {
  console.log(`\n[${process.uptime().toFixed(0).padStart(3)} s] ${title}`);
}

function show(text: string): void {
  console.log(text.trimEnd().replace(/^/gm, "        "));
}

async function demonstrate(lab: Lab): Promise<void> {
  step("Starting a guest named work inside it");
  const guest = await lab.startGuest("work");

  step("Starting vhotplug with this rule");
  show(JSON.stringify(config.usbPassthrough[0]));
  const daemon = await lab.startDaemon({ config });

  step("Plugging in a USB keyboard");
  const from = daemon.log().length;
  await lab.plugUsb("kbd");
  const events = await guest.recordInput(/Keyboard/);
  show(daemon.log().slice(from));

  step("The host's view: vhotplugcli usb list");
  show(await lab.run(["vhotplugcli", "usb", "list"]));

  step("The guest's view: dmesg");
  show(await guest.run("dmesg | grep -i keyboard"));

  step("Typing on the keyboard");
  for (const key of keys.values()) await lab.sendKey(key);
  const presses = await waitFor("the keys to arrive", async () => {
    const found = (await events()).filter(({ type, value }) => type === 1 && value === 1);
    return found.length >= keys.size && found;
  });
  show(`The guest read "${presses.map(({ code }) => keys.get(code) ?? "?").join("")}" from /dev/input.`);
}

async function main(): Promise<void> {
  step("Checking for QEMU and the tools that build the lab");
  await ensureHostPackages();
  step("Starting the lab, a Debian host in a VM (the first run builds it, which takes about 3 minutes)");
  const lab = await Lab.start();
  try {
    await demonstrate(lab);
  } catch (error) {
    console.error(await lab.diagnostics());
    throw error;
  } finally {
    await lab.close();
  }
}

await main().catch((error) => {
  console.error(`\n${messageOf(error)}`);
  process.exitCode = 1;
});
