// The files beside the state file. If that is a link, as to a disk that outlasts a reboot, they are beside its target.
import { followLinks } from "./store.ts";

export function answersPath(statePath: string): string {
  return `${followLinks(statePath)}.answers`;
}

export function historyPath(statePath: string): string {
  return `${followLinks(statePath)}.history.jsonl`;
}

export function pairsPath(statePath: string): string {
  return `${followLinks(statePath)}.peers`;
}
