// The daemon says what can be done. This only finds the words for it.
import type { ComponentChildren, JSX } from "preact";
import { useEffect, useId } from "preact/hooks";
import type { Fields, WireOffer } from "../../../api/protocol/messages.ts";
import { listNames } from "../../../common/text.ts";
import { saysStopped, withAdvice } from "../../wording.ts";
import { Action } from "../controls/action.tsx";
import { Reason } from "../controls/parts.tsx";
import { type Answered, daemon, type Request, type Task, useQuery } from "../state/tasks.ts";

interface Props {
  offers: WireOffer[];
  /** Begins each label, as "Move to" does. Without one, the offers are those that name no place. */
  lead?: string;
  /** What would move. */
  subject: string;
  task: Task;
  /** Called after a success with no warning. */
  onDone?(): void;
  children?: ComponentChildren;
}

/** Only a new question has the daemon ask the VMs again, so that an open page does not poll them. */
export function useOffers(fields: Fields<"offers"> | null): Answered<"offers"> | undefined {
  useEffect(() => {
    if (fields) daemon.request("offers", { ...fields, refresh: true }).catch(() => {});
  }, [JSON.stringify(fields)]);
  return useQuery("offers", fields);
}

/** Each reason once, and all stopped VMs in one line. */
function reasonsOf(offers: WireOffer[]): string[] {
  const stopped = offers.flatMap(({ vm, refusal }) => (vm && refusal && saysStopped(refusal.error) ? vm : []));
  const reasons = offers.flatMap(({ refusal }) => {
    if (refusal === null) return [];
    const isOneOfMany = saysStopped(refusal.error) && stopped.length > 1;
    return isOneOfMany
      ? `${listNames(stopped)} are not running; start one first`
      : withAdvice(refusal.error, refusal.code);
  });
  return [...new Set(reasons)];
}

export function Offers({ offers, lead, subject, task, onDone, children }: Props): JSX.Element | null {
  const reasonsId = useId();
  const button = ({ verb, vm, request: { action, ...fields }, refusal }: WireOffer): JSX.Element => {
    const text = lead
      ? (vm ?? (verb === "switch" ? "the host" : "a VM"))
      : verb === "detach"
        ? "Detach"
        : "Return to host";
    const toHost = vm === null && verb !== "detach" && `Give ${subject} to the host?`;
    const work = async (request: Request): Promise<void> => {
      if (!(await request(action, fields)).warnings?.length) onDone?.();
    };
    return (
      <Action
        {...{ text, task, work }}
        key={`${verb} ${vm}`}
        label={lead ? `${lead} ${text}` : text}
        question={verb.startsWith("lend") ? `Lend ${subject} to ${vm}?` : toHost || undefined}
        refusalId={refusal ? reasonsId : undefined}
      />
    );
  };
  return offers.length === 0 ? null : (
    <div class="offers">
      <span class="quiet">{lead}</span>
      <div class="actions">{offers.map(button)}</div>
      {children}
      <ul id={reasonsId} class="quiet">
        {reasonsOf(offers).map((reason) => (
          <li key={reason}>
            <Reason text={reason} />
          </li>
        ))}
      </ul>
    </div>
  );
}
