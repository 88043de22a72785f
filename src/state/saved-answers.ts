import type { UsbDevice } from "../model/device.ts";
import { deviceName } from "../model/device-name.ts";
import {
  ANSWER_SCOPES,
  type Answer,
  findAnswer,
  isAbout,
  type RememberedAnswer,
  subjectOf,
} from "../policy/answers.ts";
import { hazardsOf } from "../policy/risk.ts";
import { type Format, followLinks, isRecord, type Store } from "./store.ts";

/** Keeps a device that resets over and over from wearing out the disk. */
const LAST_SEEN_STEP_MS = 60_000;

export const ANSWERS_FORMAT: Format<readonly RememberedAnswer[]> = {
  version: 1,
  empty: () => [],
  encode: (answers) => ({ answers }),
  decode({ answers }) {
    if (Array.isArray(answers) && answers.every(isAnswer)) return answers;
    throw new Error("it does not hold a list of answers");
  },
};

export function answersPath(statePath: string): string {
  return `${followLinks(statePath)}.answers`;
}

function isAnswer(value: unknown): value is RememberedAnswer {
  if (!isRecord(value)) return false;
  const { id, vendorId, name, added, lastSeen, vm, productId, serial, socket } = value;
  return (
    [id, vendorId, name, added, lastSeen].every((field) => typeof field === "string") &&
    [vm, productId, serial, socket].every((field) => field === null || typeof field === "string") &&
    (value.verdict === "allow" || value.verdict === "block") &&
    ANSWER_SCOPES.some((scope) => scope === value.scope) &&
    Array.isArray(value.hazards)
  );
}

/** The user's permanent answers and loans. A change that throws has not happened. */
export class SavedAnswers {
  private answers: readonly RememberedAnswer[];

  constructor(private readonly store: Store<readonly RememberedAnswer[]>) {
    this.answers = store.load();
  }

  all(): RememberedAnswer[] {
    return [...this.answers];
  }

  find(device: UsbDevice): RememberedAnswer | undefined {
    return findAnswer(this.answers, device);
  }

  /** Replaces the answers about this device that are as narrow or narrower, since they would override the new one. */
  remember(device: UsbDevice, { verdict, scope, vm, loan }: Answer): void {
    const isReplaced = (old: RememberedAnswer): boolean =>
      isAbout(old, device) && ANSWER_SCOPES.indexOf(old.scope) <= ANSWER_SCOPES.indexOf(scope);
    const widened = this.answers.find(
      (old) => isAbout(old, device) && old.scope === scope && old.verdict === verdict && old.vm === vm,
    );
    const now = new Date().toISOString();
    const answer: RememberedAnswer = {
      id: widened?.id ?? crypto.randomUUID().slice(0, 8),
      verdict,
      vm,
      ...(loan && { loan }),
      ...subjectOf(device, scope),
      hazards: [...new Set([...(widened?.hazards ?? []), ...hazardsOf(device)])],
      name: deviceName(device),
      added: widened?.added ?? now,
      lastSeen: now,
    };
    this.replace([...this.answers.filter((old) => !isReplaced(old)), answer]);
  }

  forget(id: string): void {
    this.replace(this.answers.filter((answer) => answer.id !== id));
  }

  markSeen(device: UsbDevice): void {
    const seen = this.find(device);
    if (!seen || Math.abs(Date.now() - Date.parse(seen.lastSeen)) < LAST_SEEN_STEP_MS) return;
    const lastSeen = new Date().toISOString();
    this.replace(this.answers.map((answer) => (answer === seen ? { ...answer, lastSeen } : answer)));
  }

  private replace(answers: readonly RememberedAnswer[]): void {
    this.store.save(answers);
    this.answers = answers;
  }
}
