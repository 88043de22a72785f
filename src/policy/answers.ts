import type { Settings, VmConfig } from "../model/config.ts";
import { type Device, type DeviceKind, serialOf } from "../model/device.ts";
import type { UserDecision } from "../model/verdict.ts";
import { type Hazard, hazardsOf } from "./risk.ts";

/** Narrowest first, which is their order of precedence. */
export const SCOPES = ["device", "socket", "model", "vendor"] as const;
export const ANSWER_SCOPES = ["device", "model", "vendor"] as const;
export const LOAN_SCOPES = ["device", "model", "socket"] as const;

export type Scope = (typeof SCOPES)[number];
export type AnswerScope = (typeof ANSWER_SCOPES)[number];
export type LoanScope = (typeof LOAN_SCOPES)[number];

export interface Answer<S extends Scope = AnswerScope> {
  verdict: "allow" | "block";
  /** What a permanent answer covers. One that is not permanent covers this device until it is unplugged. */
  scope: S;
  permanent: boolean;
  /** With `allow`, the guest that gets the device instead of the host. */
  vm: string | null;
  vmIdentity?: string;
  /** It starts or ends a loan. See `UserDecision.loan`. */
  loan?: true;
}

/** The devices that an answer is about. What its scope leaves open is null or absent. */
interface AnswerSubject {
  scope: Scope;
  /** Absent for USB. */
  kind?: Exclude<DeviceKind, "usb">;
  vendorId: string | null;
  productId: string | null;
  serial: string | null;
  /** It also stands in for the serial number of a single device that has none. */
  socket: string | null;
  /** Of a disk or input device. The identity tells apart the disks of one enclosure. */
  model?: string;
  identity?: string;
  partition?: number;
}

export interface RememberedAnswer extends AnswerSubject, Omit<Answer<Scope>, "permanent"> {
  id: string;
  /** Nobody was asked: the device was in use when USB authorization was turned on. */
  enrolled?: true;
  /** What the user was warned of. The approval does not cover a device that shows a further hazard. */
  hazards: Hazard[];
  /** Of the device that was asked about. */
  name: string;
  /** ISO 8601. */
  added: string;
  lastSeen: string;
}

const SUBJECT_KEYS = ["kind", "vendorId", "productId", "serial", "socket", "model", "identity", "partition"] as const;

export function subjectOf(device: Device, scope: Scope): AnswerSubject {
  const serial = scope === "device" ? serialOf(device) : null;
  const socket = scope === "socket" || (scope === "device" && serial === null) ? device.socket : null;
  const subject = { scope, vendorId: null, productId: null, serial, socket };
  if (device.kind === "usb") {
    if (scope === "socket") return subject;
    return { ...subject, vendorId: device.vendorId, productId: scope === "vendor" ? null : device.productId };
  }
  const model = device.kind === "block" ? device.model : device.kind === "evdev" ? device.name : undefined;
  return {
    ...subject,
    kind: device.kind,
    model: scope === "socket" ? undefined : model,
    identity: scope === "device" ? device.identity : undefined,
    partition: (device.kind === "block" && device.partition) || undefined,
  };
}

export function isAbout(answer: AnswerSubject, device: Device): boolean {
  const subject = subjectOf(device, answer.scope);
  return SUBJECT_KEYS.every((key) => answer[key] === subject[key]);
}

/** For people, such as `1cf1:0030 DE2418937`. */
export function describeSubject({ vendorId, productId, model, serial, socket, partition }: AnswerSubject): string {
  const ids = vendorId && `${vendorId}:${productId ?? "*"}`;
  return [ids ?? model, serial ?? socket, partition && `partition ${partition}`].filter(Boolean).join(" ");
}

/** Whether it applies to the device as that presents itself now. Whoever lends a socket expects other devices in it. */
export function covers(answer: RememberedAnswer, device: Device): boolean {
  if (!isAbout(answer, device)) return false;
  if (device.kind !== "usb" || answer.verdict === "block" || answer.scope === "socket") return true;
  return hazardsOf(device).every((hazard) => answer.hazards.includes(hazard));
}

/**
 * The narrowest answer that covers the device, from a list that has the oldest first. A loan goes before other answers,
 * except for one that was given later to exempt this device. A socket is neither wider nor narrower than a model, so its
 * loan yields to every later answer.
 */
export function findAnswer(answers: readonly RememberedAnswer[], device: Device): RememberedAnswer | undefined {
  const width = ({ scope }: RememberedAnswer): number => SCOPES.indexOf(scope);
  const found = answers
    .filter((answer) => covers(answer, device))
    .filter(({ scope }, index, covering) => scope !== "socket" || index === covering.length - 1)
    .sort((a, b) => width(a) - width(b));
  const loan = found.find((answer) => answer.loan);
  if (!loan) return found[0];
  return found.find((other) => width(other) < width(loan) && answers.indexOf(other) > answers.indexOf(loan)) ?? loan;
}

/** The VM that an answer was given for, whatever it is called now. Only discovery can tell it from a namesake. */
export function vmOf(
  { vm, vmIdentity }: Pick<Answer, "vm" | "vmIdentity">,
  { vms, general }: Pick<Settings, "vms" | "general">,
): VmConfig | undefined {
  const isSame = ({ name, identity, migrates }: VmConfig): boolean =>
    migrates ? name === vm : identity === vmIdentity;
  const same = vmIdentity && general.discoverVms ? vms.filter(isSame) : undefined;
  return (same ?? vms).find(({ name }) => name === vm) ?? same?.[0];
}

/** For an answer that `vmOf` finds no VM for: whether that VM may only not have been listed yet. */
export function awaitsVm({ vmIdentity }: Pick<Answer, "vmIdentity">, { awaitsVms }: Settings): boolean {
  return vmIdentity !== undefined && awaitsVms === true;
}

export function decisionOf({ verdict, scope, vm, vmIdentity, permanent, loan }: Answer<Scope>): UserDecision {
  const decision = { verdict, vm, vmIdentity };
  if (!loan) return { ...decision, reason: `the user ${verdict === "allow" ? "allowed" : "blocked"} it this once` };
  const term = permanent ? "from now on" : "until it is unplugged";
  const reason = vm === null ? "the user gave it back to the host" : `the user lent it to ${vm} ${term}`;
  return { ...decision, reason, loan: permanent ? "permanent" : "once", loose: scope !== "device" };
}

export function rememberedDecision(answer: RememberedAnswer): UserDecision {
  const { verdict, vm, scope, id, loan, enrolled } = answer;
  const lent = `the user lent ${scope === "device" ? "it" : `its ${scope}`} to ${vm} permanently`;
  const given = enrolled
    ? "it was in use when USB protection was turned on"
    : `the user always ${verdict}s this ${scope}`;
  return { ...decisionOf({ ...answer, permanent: true }), reason: `${loan ? lent : given} (answer ${id})` };
}

/** The answer that lends a device to a VM or, with null, gives it back to the host. */
export function loanTo(vm: string | null, permanent = false, scope: LoanScope = "device"): Answer<Scope> {
  return { verdict: "allow", scope, permanent, vm, loan: true };
}
