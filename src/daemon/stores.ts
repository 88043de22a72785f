import type { BrokerOptions } from "../broker/broker.ts";
import type { Log } from "../common/log.ts";
import type { GeneralConfig } from "../model/config.ts";
import { CHOICES_FORMAT } from "../state/choices-format.ts";
import { ANSWERS_FORMAT, answersPath } from "../state/saved-answers.ts";
import { FileStore, memoryStore } from "../state/store.ts";

export function openStores({ persistency, statePath }: GeneralConfig, log: Log): BrokerOptions["stores"] {
  if (!persistency) return { choices: memoryStore(CHOICES_FORMAT), answers: memoryStore(ANSWERS_FORMAT) };
  return {
    choices: new FileStore(statePath, CHOICES_FORMAT, log),
    answers: new FileStore(answersPath(statePath), ANSWERS_FORMAT, log),
  };
}
