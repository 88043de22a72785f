import { isDeepStrictEqual } from "node:util";
import { type Device, deviceName, type UsbDevice } from "../model/device.ts";
import {
  type Answer,
  covers,
  findAnswer,
  isAbout,
  type RememberedAnswer,
  SCOPES,
  type Scope,
  subjectOf,
} from "../policy/answers.ts";
import { hazardsOf } from "../policy/risk.ts";
import { type Format, isRecord, type Store } from "./store.ts";

/** Keeps a device that resets over and over from wearing out the disk. */
const LAST_SEEN_STEP_MS = 60_000;

/** `enrolled` is what `SavedAnswers.isEnrolled` gives. */
export type AnswerList = readonly RememberedAnswer[] & { enrolled?: true };

const listOf = (answers: readonly RememberedAnswer[], enrolled: boolean): AnswerList =>
  enrolled ? Object.assign([...answers], { enrolled }) : [...answers];

export const ANSWERS_FORMAT: Format<AnswerList> = {
  version: 2,
  empty: () => [],
  encode: (answers) => ({ answers, enrolled: answers.enrolled }),
  decode({ answers, enrolled }) {
    if (!Array.isArray(answers)) throw new Error("it does not hold a list of answers");
    const wrong = answers.findIndex((answer) => !isAnswer(answer));
    if (wrong >= 0) throw new Error(`item ${wrong + 1} in its list of answers lacks a field, or has a wrong value`);
    return listOf(answers, enrolled === true);
  },
};

function isAnswer(value: unknown): value is RememberedAnswer {
  if (!isRecord(value)) return false;
  const { id, vendorId, name, added, lastSeen, vm, productId, serial, socket } = value;
  return (
    [id, name, added, lastSeen].every((field) => typeof field === "string") &&
    [vm, vendorId, productId, serial, socket].every((field) => field === null || typeof field === "string") &&
    (value.verdict === "allow" || value.verdict === "block") &&
    SCOPES.some((scope) => scope === value.scope) &&
    Array.isArray(value.hazards)
  );
}

/** The user's permanent answers and loans. A change that throws has not happened. */
export class SavedAnswers {
  private answers: AnswerList;

  constructor(private readonly store: Store<AnswerList>) {
    this.answers = store.load((answers) => {
      this.answers = answers;
    });
  }

  /** The devices that were in use when USB authorization was turned on have been remembered. */
  get isEnrolled(): boolean {
    return this.answers.enrolled === true;
  }

  all(): RememberedAnswer[] {
    return [...this.answers];
  }

  find(device: Device): RememberedAnswer | undefined {
    return findAnswer(this.answers, device);
  }

  /** The loan covers the device, and no other answer sends that elsewhere. */
  lends(loan: RememberedAnswer, device: Device): boolean {
    return covers(loan, device) && this.find(device)?.vm === loan.vm;
  }

  remember(device: Device, answer: Answer<Scope>): void {
    this.change((answers) => withAnswer(answers, device, answer));
  }

  /** Allows each device that has no answer yet, and sets `isEnrolled`. Null only clears `isEnrolled`. */
  enrol(devices: readonly UsbDevice[] | null): void {
    const allow: Answer = { verdict: "allow", scope: "device", permanent: true, vm: null };
    const add = (answers: AnswerList, device: UsbDevice): AnswerList =>
      findAnswer(answers, device) ? answers : withAnswer(answers, device, allow, { enrolled: true });
    this.change((answers) => (devices ?? []).reduce(add, answers), devices !== null);
  }

  forget(id: string): void {
    this.change((answers) => answers.filter((answer) => answer.id !== id));
  }

  /** Notes the time on the loans of these devices and, unless `loansOnly`, on the answer that applies to each. */
  markSeen(devices: readonly Device[], { loansOnly = false } = {}): void {
    const applying = loansOnly ? [] : devices.map((device) => this.find(device)?.id);
    const isSeen = (answer: RememberedAnswer): boolean =>
      Math.abs(Date.now() - Date.parse(answer.lastSeen)) >= LAST_SEEN_STEP_MS &&
      (answer.loan ? devices.some((device) => this.lends(answer, device)) : applying.includes(answer.id));
    this.update((answer) => (isSeen(answer) ? { ...answer, lastSeen: new Date().toISOString() } : answer));
  }

  /** Saves only if `edit` changes an answer. */
  update(edit: (answer: RememberedAnswer) => RememberedAnswer): void {
    if (this.answers.some((answer) => !isDeepStrictEqual(edit(answer), answer))) this.change((all) => all.map(edit));
  }

  private change(edit: (answers: AnswerList) => AnswerList, enrolled?: boolean): void {
    this.store.refresh?.();
    const list = listOf(edit(this.answers), enrolled ?? this.isEnrolled);
    this.store.save(list);
    this.answers = list;
  }
}

/**
 * Replaces the answers about this device that are as narrow or narrower, since they would override the new one.
 * A loan leaves the answer for the host, which applies again after it. A socket's loan is for other devices too.
 */
function withAnswer(
  answers: readonly RememberedAnswer[],
  device: Device,
  { verdict, scope, vm, vmIdentity, loan }: Answer<Scope>,
  origin?: { enrolled: true },
): RememberedAnswer[] {
  const isReplaced = (old: RememberedAnswer): boolean =>
    isAbout(old, device) &&
    (old.scope === "socket" ? scope === "socket" : SCOPES.indexOf(old.scope) <= SCOPES.indexOf(scope)) &&
    !(loan && old.vm === null);
  const widened = answers.find(
    (old) => isAbout(old, device) && old.scope === scope && old.verdict === verdict && old.vm === vm,
  );
  const now = new Date().toISOString();
  const answer: RememberedAnswer = {
    id: widened?.id ?? crypto.randomUUID().slice(0, 8),
    verdict,
    vm,
    ...(vmIdentity && { vmIdentity }),
    ...(loan && { loan }),
    ...origin,
    ...subjectOf(device, scope),
    hazards: [...new Set([...(widened?.hazards ?? []), ...(device.kind === "usb" ? hazardsOf(device) : [])])],
    name: deviceName(device),
    added: widened?.added ?? now,
    lastSeen: now,
  };
  return [...answers.filter((old) => !isReplaced(old)), answer];
}
