import { readFileSync } from "node:fs";
import { errnoOf, messageOf } from "../../common/failure.ts";
import { decodeText } from "../../common/text-file.ts";
import type { LeftOutVm, Settings } from "../../model/config.ts";
import type { Device } from "../../model/device.ts";
import type { UserDecision } from "../../model/verdict.ts";
import { findAnswer, type RememberedAnswer, rememberedDecision } from "../../policy/answers.ts";
import { answersPath } from "../../state/paths.ts";
import { ANSWERS_FORMAT } from "../../state/saved-answers.ts";

/** Gives the remembered answer that applies to each device. The daemon's store would repair the file that it opens. */
export function readSavedAnswers(
  { general, vms, leftOutVms = [], usbAuthorization: { enable } }: Settings,
  warn?: (message: string) => void,
): (device: Device) => UserDecision | undefined {
  const answers = general.persistency ? readAnswers(general.statePath, warn) : [];
  const forHost = enable ? answers.filter(({ vm }) => vm === null) : [];
  return (device) => {
    const found = findAnswer(answers, device);
    const isItsVm = ({ name }: LeftOutVm): boolean => name === found?.vm;
    const isForKnownVm = vms.some(isItsVm) || (general.discoverVms && !leftOutVms.some(isItsVm));
    const answer = (found?.loan || enable) && isForKnownVm ? found : findAnswer(forHost, device);
    return answer && rememberedDecision(answer);
  };
}

function readAnswers(statePath: string, warn?: (message: string) => void): readonly RememberedAnswer[] {
  try {
    return ANSWERS_FORMAT.decode(JSON.parse(decodeText(readFileSync(answersPath(statePath)))));
  } catch (error) {
    const cause = errnoOf(error) === "EACCES" ? "only root may read them" : messageOf(error);
    if (errnoOf(error) !== "ENOENT") warn?.(`remembered answers and loans are left out: ${cause}`);
    return [];
  }
}
