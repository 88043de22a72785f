import { Failure } from "../../common/failure.ts";
import type { Permission } from "../../model/config.ts";
import { MAY_ANSWER_PROMPTS } from "../access/client.ts";
import type { ActionName, Fields, Payload, Request, Warnings } from "../protocol/messages.ts";
import { wireAnswer } from "../protocol/wire.ts";
import { answerForDevice, forgetAnswer, openPrompts, pause, respond } from "./answers.ts";
import { type Call, perform, requirePermission } from "./call.ts";
import { attach, detachOrRelease, list, reset, resume, suspend, switchTag } from "./devices.ts";
import { history } from "./history.ts";
import { vmmArgs, vmSlots } from "./launch.ts";
import { attachOrLend, MAY_LEND } from "./loans.ts";
import { offers } from "./offers.ts";
import { invitePeer, joinPeer, listPeers, removePeer, setPeer } from "./peers.ts";
import { endReservation, keepReservation, MAY_RESERVE, reserve } from "./reservations.ts";
import { vmRestoring, vmStarting, vmStopped } from "./start-hook.ts";
import { inspect, status } from "./status.ts";

// biome-ignore lint/suspicious/noConfusingVoidType: a handler with nothing to add to "ok" returns nothing
type Outcome<A extends ActionName> = object extends Payload<A> ? void | Payload<A> : Payload<A>;

type Action<A extends ActionName> = [
  /** Of several, any one will do. */
  permission: Permission | readonly Permission[],
  run: (call: Call, fields: Fields<A>) => Outcome<A> | Promise<Outcome<A>>,
  /** `host`: it reaches beyond one VM's devices, so a guest with `ownDevicesOnly` is refused. */
  reach?: "host",
];

export const ACTIONS: { [A in ActionName]: Action<A> } = {
  // The session subscribes once it has sent the reply.
  enable_notifications: [["listen", ...MAY_ANSWER_PROMPTS], () => {}],

  usb_list: ["list", (call, fields) => ({ usb_devices: list(call, "usb", fields) })],
  usb_attach: ["control", (call, fields) => attachOrLend(call, "usb", fields)],
  usb_detach: ["control", (call, fields) => detachOrRelease(call, "detach", "usb", fields)],
  usb_release: [MAY_LEND, (call, fields) => detachOrRelease(call, "release", "usb", fields), "host"],
  usb_suspend: ["control", (call, fields) => suspend(call, "usb", fields)],
  usb_resume: ["control", (call, fields) => resume(call, "usb", fields)],
  usb_inspect: ["status", inspect],
  usb_reset: ["admin", reset],
  usb_reserve: [MAY_RESERVE, reserve, "host"],
  reservation_keep: [MAY_RESERVE, keepReservation, "host"],
  reservation_end: [MAY_RESERVE, endReservation, "host"],

  pci_list: ["list", (call, fields) => ({ pci_devices: list(call, "pci", fields) })],
  pci_attach: ["control", (call, fields) => attach(call, "pci", fields)],
  pci_detach: ["control", (call, fields) => detachOrRelease(call, "detach", "pci", fields)],
  pci_suspend: ["control", (call, fields) => suspend(call, "pci", fields)],
  pci_resume: ["control", (call, fields) => resume(call, "pci", fields)],
  pci_release: ["admin", (call, fields) => detachOrRelease(call, "release", "pci", fields), "host"],

  evdev_list: ["status", (call, fields) => ({ evdev_devices: list(call, "evdev", fields) })],
  evdev_attach: ["admin", (call, fields) => attachOrLend(call, "evdev", fields)],
  evdev_detach: ["admin", (call, fields) => detachOrRelease(call, "detach", "evdev", fields)],
  evdev_release: ["admin", (call, fields) => detachOrRelease(call, "release", "evdev", fields), "host"],

  block_list: ["status", (call, fields) => ({ block_devices: list(call, "block", fields) })],
  block_attach: ["admin", (call, fields) => attachOrLend(call, "block", fields)],
  block_detach: ["admin", (call, fields) => detachOrRelease(call, "detach", "block", fields)],
  block_release: ["admin", (call, fields) => detachOrRelease(call, "release", "block", fields), "host"],

  switch: ["admin", switchTag, "host"],

  prompts_list: [MAY_ANSWER_PROMPTS, (call) => ({ prompts: openPrompts(call) }), "host"],
  usb_response: [MAY_ANSWER_PROMPTS, respond, "host"],
  usb_allow: ["answer", (call, fields) => answerForDevice(call, "allow", fields), "host"],
  usb_block: ["answer", (call, fields) => answerForDevice(call, "block", fields), "host"],
  answers_list: ["answer", ({ control }) => ({ answers: control.rememberedAnswers().map(wireAnswer) }), "host"],
  answers_delete: ["answer", forgetAnswer, "host"],
  pause_protection: ["admin", pause, "host"],

  peer_invite: ["admin", invitePeer, "host"],
  peer_join: ["admin", joinPeer, "host"],
  peer_set: ["admin", setPeer, "host"],
  peer_remove: ["admin", removePeer, "host"],
  peer_list: ["status", listPeers, "host"],

  vmm_args: ["control", vmmArgs],
  vm_slots: ["admin", vmSlots, "host"],
  vm_starting: ["admin", vmStarting, "host"],
  vm_restoring: ["admin", vmRestoring, "host"],
  vm_stopped: ["admin", vmStopped, "host"],
  status: ["status", status],
  offers: ["admin", offers, "host"],
  history: ["status", history, "host"],
  reload: ["admin", async (call) => ({ warnings: await perform(call, "reload the config", call.reload) }), "host"],
  console_link: ["admin", async (call) => ({ link: await perform(call, "open a console", call.consoleLink) }), "host"],
  console_revoke: ["admin", (call) => perform(call, "revoke the console", call.revokeConsole), "host"],
};

/** The only way to a handler, and where each action's permission is checked. */
export async function dispatch(call: Call, request: Request): Promise<object> {
  const [permission, run, reach] = ACTIONS[request.action] as Action<ActionName>;
  requirePermission(call, request.action, [permission].flat());
  if (reach === "host" && call.access.onlyVm !== undefined) {
    throw new Failure("permission_denied", `${request.action} is not allowed for a guest with ownDevicesOnly`);
  }
  const payload: Warnings = (await run({ ...call, reserved: request as Call["reserved"] }, request)) ?? {};
  if (call.access.onlyVm === undefined || !payload.warnings) return payload;
  // Like the broker's errors, its warnings can mention other VMs and devices.
  for (const warning of payload.warnings) call.log.warn(`Left out for ${call.client.name}: ${warning}`);
  return { ...payload, warnings: ["a part of the request was left out; the host's log has the cause"] };
}
