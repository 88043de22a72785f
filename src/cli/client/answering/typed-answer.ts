import { Failure } from "../../../common/failure.ts";
import type { Answer, AnswerScope } from "../../../policy/answers.ts";

const FORM =
  /^(a|allow|b|block)(?:\s+(?!always\b|to\b)(\S+))?(?:\s+(always)(?:\s+(device|model|vendor))?)?(?:\s+to\s+(\S.*))?$/i;

export interface TypedAnswer {
  answer: Answer;
  /** What was typed as the code; empty if nothing was. */
  code: string;
}

/** Reads `allow|block [CODE] [always [SCOPE]] [to VM]`. */
export function parseAnswer(line: string, vms: readonly string[]): TypedAnswer {
  const [, verb, code = "", always, scope = "device", vm = null] = FORM.exec(line.trim()) ?? [];
  if (verb === undefined) throw new Failure("bad_request", "That is not an answer. Type one of these:");
  const verdict = /^a/i.test(verb) ? "allow" : "block";
  if (vm !== null && verdict === "block")
    throw new Failure("bad_request", "A device that you block cannot go to a VM.");
  if (vm !== null && !vms.includes(vm)) throw new Failure("unknown_vm", "There is no VM of that name.");
  return { code, answer: { verdict, permanent: always !== undefined, scope: scope.toLowerCase() as AnswerScope, vm } };
}

/** Only blocking once needs no code, because that also happens when nobody answers. */
export function needsCode({ verdict, permanent }: Answer): boolean {
  return verdict === "allow" || permanent;
}
