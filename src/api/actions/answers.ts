// Prompts, answers and the pause of protection.
import type { DeviceView } from "../../broker/control.ts";
import { Failure } from "../../common/failure.ts";
import { listNames } from "../../common/text.ts";
import type { Answer } from "../../policy/answers.ts";
import type { Fields, Payload, Warnings, WirePrompt } from "../protocol/messages.ts";
import { protectionOf, wirePrompt } from "../protocol/wire.ts";
import { type Call, perform, performOn, portWarnings, requirePermission, withWarnings } from "./call.ts";
import { requireVm, select } from "./select.ts";

export function openPrompts({ control }: Call): WirePrompt[] {
  return control.prompts().map((prompt) => wirePrompt(prompt, control));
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
