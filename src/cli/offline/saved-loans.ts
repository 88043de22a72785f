import { readFileSync } from "node:fs";
import { errnoOf, messageOf } from "../../common/failure.ts";
import { decodeText } from "../../common/text-file.ts";
import type { LeftOutVm, Settings } from "../../model/config.ts";
import type { Device } from "../../model/device.ts";
import type { UserDecision } from "../../model/verdict.ts";
import { findAnswer, type RememberedAnswer, rememberedDecision } from "../../policy/answers.ts";
import { answersPath } from "../../state/paths.ts";
import { ANSWERS_FORMAT } from "../../state/saved-answers.ts";
import { warn } from "./machine.ts";

/** Gives each device's permanent loan. The daemon's store is not used, since it repairs the file that it opens. */
export function readSavedLoans({
  general,
  vms,
  leftOutVms = [],
}: Settings): (device: Device) => UserDecision | undefined {
  const answers = general.persistency ? readAnswers(general.statePath) : [];
  return (device) => {
    const answer = findAnswer(answers, device);
    const isItsVm = ({ name }: LeftOutVm): boolean => name === answer?.vm;
    const isForKnownVm = vms.some(isItsVm) || (general.discoverVms && !leftOutVms.some(isItsVm));
    return answer?.loan && isForKnownVm ? rememberedDecision(answer) : undefined;
  };
}

function readAnswers(statePath: string): readonly RememberedAnswer[] {
  try {
    return ANSWERS_FORMAT.decode(JSON.parse(decodeText(readFileSync(answersPath(statePath)))));
  } catch (error) {
    if (errnoOf(error) === "EACCES") warn("permanent loans are left out, as only root may read them");
    else if (errnoOf(error) !== "ENOENT") warn(`permanent loans are left out: ${messageOf(error)}`);
    return [];
  }
}
