import fc from "fast-check";
import { withLostEvents } from "../lose-events.ts";
import { configFor, DEVICES, POLICIES, VM_NAMES } from "./rig.ts";

const vm = fc.constantFrom(...VM_NAMES);
const device = fc.constantFrom(...Object.keys(DEVICES));

/** Each has a weight, its arguments, and what it does. Only requests wait for the daemon. */
export const OPERATIONS = {
  plug: [8, [device], (rig, name) => rig.plug(name)],
  unplug: [3, [device], (rig, name) => rig.unplug(name)],
  replug: [3, [device], replug],
  replugUnheard: [1, [device], replugUnheard],
  startVm: [6, [vm], (rig, name) => rig.startVm(name)],
  killVm: [2, [vm], (rig, name) => rig.vms.get(name).kill()],
  freezeVm: [1, [vm], freeze],
  attach: [5, [device, fc.nat(1)], attach],
  detach: [3, [device], detach],
  answer: [2, [fc.constantFrom("allow", "block")], answer],
  reload: [2, [fc.nat(POLICIES.length - 1)], reload],
};

export const operation = fc.oneof(
  ...Object.entries(OPERATIONS).map(([name, [weight, args]]) => ({
    weight,
    arbitrary: fc.tuple(fc.constant(name), ...args),
  })),
);

async function replug(rig, name) {
  await rig.unplug(name);
  await rig.plug(name);
}

function replugUnheard(rig, name) {
  return withLostEvents(rig.lab, rig.daemon, () => replug(rig, name));
}

async function freeze(rig, name) {
  if (!rig.vms.get(name).process.running()) return;
  await rig.vms.get(name).freeze();
  rig.frozen.add(name);
}

async function attach(rig, name, choice) {
  const allowed = rig.policy[name];
  if (!rig.plugged.has(name) || !allowed) return;
  rig.detached.delete(name);
  await rig.ask({ action: "usb_attach", device: rig.plugged.get(name).sysName, vm: allowed[choice % allowed.length] });
}

async function detach(rig, name) {
  if (!rig.plugged.has(name)) return;
  const reply = await rig.ask({ action: "usb_detach", device: rig.plugged.get(name).sysName });
  if (reply?.result === "ok") rig.detached.add(name);
}

async function answer(rig, verdict) {
  const [prompt] = (await rig.ask({ action: "status" }))?.prompts ?? [];
  if (!prompt) return;
  rig.strangerWasAllowed ||= verdict === "allow";
  await rig.ask({ action: "usb_response", nonce: prompt.nonce, verdict, scope: "device", permanent: false });
}

async function reload(rig, index) {
  const { daemon } = rig;
  rig.policy = POLICIES[index];
  await daemon.writeConfig(configFor(rig.policy));
  await rig.ask({ action: "reload" });
}
