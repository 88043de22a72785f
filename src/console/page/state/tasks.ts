// How the parts of the page see the daemon, and send it requests.
import { useEffect, useId, useState } from "preact/hooks";
import type { ActionName, Fields, OkReply } from "../../../api/protocol/messages.ts";
import { asFailure } from "../../../common/failure.ts";
import { type Tone, withAdvice } from "../../wording.ts";
import { Daemon } from "./daemon.ts";

export type Request = Daemon["request"];

interface Problem {
  tone: Tone;
  text: string;
  /** False once the state that it describes has changed. */
  isCurrent(): boolean;
}

interface Progress {
  /** The name of the work under way. */
  pending?: string;
  /** Its failure, or else the warnings of its replies. */
  problem?: Problem;
}

export interface Task extends Progress {
  /** For the element that names what the task is about. */
  nameId: string;
  run(name: string, work: (request: Request) => Promise<unknown>): Promise<void>;
  dismiss(): void;
}

export const daemon: Daemon = new Daemon();

/** By subject, such as a device's id or `tag NAME`. A prompt closes before its request has ended. */
const tasks = new Map<string, Progress>();

export function progressOf(subject: string): Progress {
  return tasks.get(subject) ?? {};
}

export function dropOutdatedProblems(): void {
  for (const [subject, { problem }] of tasks) if (problem?.isCurrent() === false) tasks.delete(subject);
}

/** What a reply can describe: the subject's devices, their VMs, and the VM that was asked for. */
function factsAbout(subject: string, asked: unknown): string {
  const { link, settingsChanges, devices, vms } = daemon.model;
  const own = devices.filter(({ id, tag }) => id === subject || `tag ${tag}` === subject);
  const names = [asked, ...own.flatMap(({ vm, target_vm }) => [vm, target_vm])];
  const states = vms.flatMap(({ name, state }) => (names.includes(name) ? state : []));
  const neighbours = devices.flatMap(({ id, vm }) => (vm !== null && vm === asked ? id : []));
  const places = own.map(({ state, vm, reservation }) => [state, vm, reservation]);
  return JSON.stringify([link, settingsChanges, states, neighbours, places]);
}

/** The only way to send a request that changes something, so that no failure or warning goes unseen. */
export function useTask(subject: string): Task {
  const report = (progress: Progress): void => {
    if (progress.pending || progress.problem) tasks.set(subject, progress);
    else tasks.delete(subject);
    daemon.onChange();
  };
  const run: Task["run"] = async (name, work) => {
    const warnings: string[] = [];
    let asked: unknown;
    const end = (tone: Tone, text: string): void => {
      const facts = factsAbout(subject, asked);
      report(text ? { problem: { tone, text, isCurrent: () => factsAbout(subject, asked) === facts } } : {});
    };
    report({ pending: name });
    try {
      await work(async (action, fields) => {
        asked = "vm" in fields && fields.vm;
        const reply = await daemon.request(action, fields);
        warnings.push(...(reply.warnings ?? []));
        return reply;
      });
      end("caution", warnings.join("; "));
    } catch (error) {
      const { code, message } = asFailure(error);
      // A VM can recover while the failed request is still being undone.
      const hasRecovered =
        code === "vm_unresponsive" && daemon.model.vms.every(({ state }) => state !== "unresponsive");
      if (hasRecovered) end("plain", "the VM answered too late, so try again");
      else end("bad", withAdvice(message, code));
    }
  };
  return { ...progressOf(subject), nameId: useId(), run, dismiss: () => report({}) };
}

/** One at a time, as the daemon limits a client's unanswered requests. */
let queries: Promise<unknown> = Promise.resolve();

/** It `isStale` while it is the reply to earlier fields. */
export type Answered<A extends ActionName> = OkReply<A> & { isStale: boolean };

/** The reply to a question, which is asked again whenever the daemon is heard from. Null fields ask nothing. */
export function useQuery<A extends ActionName>(action: A, fields: Fields<A> | null): Answered<A> | undefined {
  const [last, setLast] = useState<{ question: string; reply: OkReply<A> }>();
  const question = JSON.stringify(fields);
  useEffect(() => {
    let isWanted = true;
    // Only an unplug or a lost connection makes it fail, and the page shows both.
    queries = queries.then(async () => {
      const reply = isWanted && fields && (await daemon.request(action, fields).catch(() => null));
      if (reply) setLast({ question, reply });
    });
    return () => {
      isWanted = false;
    };
  }, [daemon.model, question]);
  return last && Object.assign({ isStale: last.question !== question }, last.reply);
}
