// The handlers that are more than a line, and not about moving devices.
import type { DeviceView } from "../../broker/control.ts";
import { Failure } from "../../common/failure.ts";
import { listNames } from "../../common/text.ts";
import { withFingerprintIfReadable } from "../../devices/usb/fingerprint.ts";
import { DEVICE_KINDS, type UsbDevice } from "../../model/device.ts";
import type { Answer } from "../../policy/answers.ts";
import { assessRisk } from "../../policy/risk.ts";
import { hasAny, MAY_ANSWER_PROMPTS } from "../access/client.ts";
import { requesterOf } from "../access/own-devices.ts";
import { entrySeenBy } from "../history.ts";
import type { Fields, HistoryEntry, Payload, Warnings, WirePrompt } from "../protocol/messages.ts";
import { deviceStatus, historyDevice, loanStatus, protectionOf, usbDetails, wirePrompt } from "../protocol/wire.ts";
import {
  type Call,
  perform,
  performOn,
  portWarnings,
  requirePermission,
  visibleDevices,
  withWarnings,
} from "./call.ts";
import { isCalled, requireVm, select } from "./select.ts";

export async function status(call: Call, { device: name }: Fields<"status">): Promise<Payload<"status">> {
  const { control, access } = call;
  const { onlyVm } = access;
  // A peer that is down takes seconds to ask, and `wait` asks about its device after every event.
  const peers = !name && onlyVm === undefined && call.peers.loaded ? await call.peers.loaded.list() : [];
  const mayAnswer = hasAny(access, MAY_ANSWER_PROMPTS);
  const prompts = onlyVm === undefined ? openPrompts(call) : [];
  const problem = call.configProblem();
  const mayReadConfig = access.permissions.includes("admin") && onlyVm === undefined;
  const views = visibleDevices(call).filter(({ device }) => !name || isCalled(device, name));
  return {
    devices: byKindAndPlace(views).map(deviceStatus),
    loans: onlyVm === undefined ? control.loans().map(loanStatus) : [],
    vms: control.vms().filter(({ name }) => name === (onlyVm ?? name)),
    prompts: prompts.map((prompt) => ({ ...prompt, nonce: mayAnswer ? prompt.nonce : null })),
    protection: protectionOf(control),
    ...(peers.length > 0 && { peers }),
    ...(problem && { config_problem: mayReadConfig ? problem : "root can see why with `vhotplug check`" }),
  };
}

export function history(call: Call, { device: name, limit }: Fields<"history">): Payload<"history"> {
  const entries = call.history.entries();
  const latest = (name ? entriesAbout(call, name, entries) : entries).slice(-(limit ?? 100));
  return { entries: latest.map((entry) => entrySeenBy(call.access, entry)) };
}

/** With the daemon's starts since the first of them, as nothing is recorded while it is down. */
function entriesAbout({ control }: Call, name: string, entries: HistoryEntry[]): HistoryEntry[] {
  // A node or link names only a connected device, whose earlier plugs count too.
  const keyOf = (one: NonNullable<HistoryEntry["device"]>): string =>
    [one.kind, one.name, one.ids, one.serial, one.socket ?? one.sys_name].join();
  const connected = control
    .devices()
    .flatMap(({ device }) => (isCalled(device, name) ? keyOf(historyDevice(device)) : []));
  const spellings = [name, name.toLowerCase(), `0000:${name.toLowerCase()}`];
  const isAbout = ({ device }: HistoryEntry): boolean =>
    device !== null &&
    (connected.includes(keyOf(device)) ||
      [device.id, device.sys_name, device.ids, device.serial, device.socket].some(
        (one) => one && spellings.includes(one),
      ));
  const first = entries.findIndex(isAbout);
  if (first >= 0) return entries.slice(first).filter((entry) => isAbout(entry) || entry.event === "started");
  if (connected.length > 0) return [];
  const known = entries.flatMap(({ device }) => (device ? `${device.serial ?? device.sys_name} (${device.name})` : []));
  const others = known.length > 0 ? `; it has ${listNames([...new Set(known.reverse())])}` : "";
  throw new Failure("not_found", `the history has no device called ${name}${others}`);
}

export function openPrompts({ control }: Call): WirePrompt[] {
  return control.prompts().map((prompt) => wirePrompt(prompt, control));
}

function byKindAndPlace(views: DeviceView[]): DeviceView[] {
  const keyOf = ({ device }: DeviceView): string => {
    const padded = device.sysName.replace(/\d+/g, (digits) => digits.padStart(4, "0"));
    return `${DEVICE_KINDS.indexOf(device.kind)} ${device.kind === "pci" ? device.address : padded}`;
  };
  const keyed = views.map((view) => ({ view, key: keyOf(view) }));
  return keyed.sort((a, b) => (a.key < b.key ? -1 : 1)).map(({ view }) => view);
}

export async function inspect(call: Call, fields: Fields<"usb_inspect">): Promise<Payload<"usb_inspect">> {
  const [view] = select(call, "usb", fields) as [DeviceView];
  const refusal =
    call.access.onlyVm === undefined
      ? call.control.loanRefusal(view.device.id)
      : new Failure("permission_denied", "a guest cannot lend devices");
  const device = await withFingerprintIfReadable(view.device as UsbDevice);
  return {
    device: deviceStatus(view),
    usb_device: { ...usbDetails(device), id: device.id },
    risk: assessRisk(device),
    loan_refusal: refusal?.message ?? null,
  };
}

export function reset(call: Call, fields: Fields<"usb_reset">): Promise<void> {
  const [{ device }] = select(call, "usb", fields) as [DeviceView];
  return performOn(call, device, `reset ${device.label}`, () =>
    call.control.resetUsb(device.id, requesterOf(call.access)),
  );
}

function answerOf(verdict: Answer["verdict"], { scope, permanent, vm }: Fields<"usb_allow">): Answer {
  if (verdict === "block" && vm) throw new Failure("bad_request", '"vm" goes only with the verdict "allow"');
  return { verdict, scope: scope ?? "device", permanent: permanent ?? false, vm: vm || null };
}

function describe({ verdict, scope, permanent, vm }: Answer, subject: string): string {
  return `${verdict} ${subject}${vm ? ` for ${vm}` : ""} ${permanent ? `always (scope: ${scope})` : "once"}`;
}

export async function respond(call: Call, fields: Fields<"usb_response">): Promise<Warnings> {
  const answer = answerOf(fields.verdict, fields);
  requireVm(call, answer.vm, "unknown_vm");
  const prompt = call.control.prompts().find(({ nonce }) => nonce === fields.nonce);
  const what = describe(answer, prompt?.device.label ?? "a device that has no prompt");
  await perform(call, what, () => call.control.respond(fields.nonce, answer), prompt ? [prompt.device.id] : []);
  return withWarnings(portWarnings(prompt?.device, answer));
}

export async function answerForDevice(
  call: Call,
  verdict: Answer["verdict"],
  fields: Fields<"usb_allow">,
): Promise<Warnings> {
  const answer = answerOf(verdict, fields);
  const [{ device }] = select(call, "usb", fields) as [DeviceView];
  requireVm(call, answer.vm, "unknown_vm");
  await performOn(call, device, describe(answer, device.label), () => call.control.answer(device.id, answer));
  return withWarnings(portWarnings(device, answer));
}

export function forgetAnswer(call: Call, { answer }: Fields<"answers_delete">): Promise<void> {
  const answers = call.control.rememberedAnswers();
  const ids = answers.map(({ id }) => id);
  if (answers[ids.indexOf(answer)]?.kind) requirePermission(call, "the loan of a disk or input device", ["admin"]);
  if (!ids.includes(answer)) {
    const known = ids.length > 0 ? `the ids are ${listNames(ids)}` : "there are no remembered answers";
    throw new Failure("not_found", `no answer has the id ${answer}; ${known}`);
  }
  return perform(call, `forget the answer ${answer}`, () => call.control.forgetAnswer(answer));
}

export async function pause(call: Call, { seconds }: Fields<"pause_protection">): Promise<Payload<"pause_protection">> {
  if (seconds > 0 && !call.config().usbAuthorization.enable) {
    throw new Failure("unsupported", "there is nothing to pause, because usbAuthorization.enable is off");
  }
  const what = seconds > 0 ? `pause protection for ${seconds} s` : "end the pause of protection";
  await perform(call, what, () => call.control.pauseProtection(seconds));
  return { protection: protectionOf(call.control) };
}
