import type { UsbDevice } from "../model/device.ts";
import type { UserDecision } from "../model/verdict.ts";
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
  /** It starts or ends a loan. See `UserDecision.loan`. */
  loan?: true;
}

export interface RememberedAnswer {
  id: string;
  verdict: "allow" | "block";
  scope: AnswerScope;
  vm: string | null;
  loan?: true;
  /** Nobody was asked: the device was in use when USB authorization was turned on. */
  enrolled?: true;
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

/** The narrowest answer that covers the device as it presents itself now. A loan goes before an answer for the host. */
export function findAnswer(answers: readonly RememberedAnswer[], device: UsbDevice): RememberedAnswer | undefined {
  const hazards = hazardsOf(device);
  const covers = (answer: RememberedAnswer): boolean =>
    answer.verdict === "block" || hazards.every((hazard) => answer.hazards.includes(hazard));
  const rank = ({ scope, loan }: RememberedAnswer): number => (loan ? -1 : ANSWER_SCOPES.indexOf(scope));
  return answers.filter((answer) => isAbout(answer, device) && covers(answer)).sort((a, b) => rank(a) - rank(b))[0];
}

/** For an answer that is not stored, or not yet. */
export function decisionOf({ verdict, vm, permanent, loan }: Answer): UserDecision {
  if (!loan) return { verdict, vm, reason: `the user ${verdict === "allow" ? "allowed" : "blocked"} it this once` };
  const term = permanent ? "from now on" : "until it is unplugged";
  const reason = vm === null ? "the user gave it back to the host" : `the user lent it to ${vm} ${term}`;
  return { verdict, vm, reason, loan: permanent ? "permanent" : "once" };
}

export function rememberedDecision({ verdict, vm, scope, id, loan, enrolled }: RememberedAnswer): UserDecision {
  if (enrolled) return { verdict, vm, reason: `it was in use when USB protection was turned on (answer ${id})` };
  if (loan) return { verdict, vm, reason: `the user lent it to ${vm} permanently (answer ${id})`, loan: "permanent" };
  return { verdict, vm, reason: `the user always ${verdict}s this ${scope} (answer ${id})` };
}

/** The answer that lends one device to a VM or, with null, gives it back to the host. */
export function loanTo(vm: string | null, permanent = false): Answer {
  return { verdict: "allow", scope: "device", permanent, vm, loan: true };
}
