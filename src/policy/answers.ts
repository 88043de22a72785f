import type { UsbDevice } from "../model/device.ts";
import { type Hazard, hazardsOf } from "./risk.ts";

/** Narrowest first, which is their order of precedence. */
export const ANSWER_SCOPES = ["device", "model", "vendor"] as const;

export type AnswerScope = (typeof ANSWER_SCOPES)[number];

export interface Answer {
  verdict: "allow" | "block";
  /** What a permanent answer covers. One that is not permanent covers this device until it is unplugged. */
  scope: AnswerScope;
  permanent: boolean;
  /** With `allow`, the guest that gets the device instead of the host. */
  vm: string | null;
}

export interface RememberedAnswer {
  id: string;
  verdict: "allow" | "block";
  scope: AnswerScope;
  vm: string | null;
  vendorId: string;
  /** Null for a whole vendor. */
  productId: string | null;
  serial: string | null;
  /** Stands in for the serial number of a single device that has none. */
  socket: string | null;
  /** What the user was warned of. The approval does not cover a device that shows a further hazard. */
  hazards: Hazard[];
  /** Of the device that was asked about. */
  name: string;
  /** ISO 8601. */
  added: string;
  lastSeen: string;
}

export type AnswerSubject = Pick<RememberedAnswer, "scope" | "vendorId" | "productId" | "serial" | "socket">;

export function subjectOf(device: UsbDevice, scope: AnswerScope): AnswerSubject {
  return {
    scope,
    vendorId: device.vendorId,
    productId: scope === "vendor" ? null : device.productId,
    serial: scope === "device" ? device.serial : null,
    socket: scope === "device" && device.serial === null ? device.socket : null,
  };
}

export function isAbout(answer: AnswerSubject, device: UsbDevice): boolean {
  const subject = subjectOf(device, answer.scope);
  return (["vendorId", "productId", "serial", "socket"] as const).every((key) => answer[key] === subject[key]);
}

/** The narrowest answer that covers the device as it presents itself now. */
export function findAnswer(answers: readonly RememberedAnswer[], device: UsbDevice): RememberedAnswer | undefined {
  const hazards = hazardsOf(device);
  const covers = (answer: RememberedAnswer): boolean =>
    answer.verdict === "block" || hazards.every((hazard) => answer.hazards.includes(hazard));
  return answers
    .filter((answer) => isAbout(answer, device) && covers(answer))
    .sort((a, b) => ANSWER_SCOPES.indexOf(a.scope) - ANSWER_SCOPES.indexOf(b.scope))[0];
}
