import type { ComponentChildren, JSX } from "preact";
import type { DeviceStatus, LoanStatus } from "../../../api/protocol/messages.ts";
import { type DeviceKind, KINDS } from "../../../model/kinds.ts";
import { DEVICE_WORDING, shortened, type Tone } from "../../wording.ts";
import { DeviceHistory, timeText } from "../activity.tsx";
import { Action } from "../controls/action.tsx";
import { Icon, Problem, Quoted, Reason } from "../controls/parts.tsx";
import { daemon, type Task, useTask } from "../state/tasks.ts";
import { DevicePanel } from "./panel.tsx";

/** The ids of the open rows. A row that moves to another heading is made anew, so it cannot keep this itself. */
export const opened: Set<string> = new Set();

interface Props {
  id: string;
  kind: DeviceKind;
  name: string;
  facts: (string | null)[];
  pill: [Tone, string];
  reason: string;
  /** Of the button that opens it. */
  label: string;
  task: Task;
  children: ComponentChildren;
}

function Row({ id, kind, name, facts, pill: [tone, state], reason, label, task, children }: Props): JSX.Element {
  const isOpen = opened.has(id);
  const toggle = ({ detail }: MouseEvent): void => {
    // The second click of a double click would close it again.
    if (detail > 1) return;
    if (!opened.delete(id)) opened.add(id);
    if (isOpen && task.problem) task.dismiss();
    else daemon.onChange();
  };
  return (
    <li class={`row ${isOpen ? "open" : ""}`} aria-labelledby={task.nameId} data-anchor={id} tabIndex={-1}>
      <Icon name={kind} />
      <h3 id={task.nameId} title={shortened(name)}>
        <Quoted text={name} />
      </h3>
      <p class="facts">
        <Reason text={facts.flatMap((fact) => (fact ? shortened(fact) : [])).join(" · ")} />
      </p>
      <p class={`state ${tone}`}>
        <span class="pill">{state}</span> <Reason text={reason} />
      </p>
      <button type="button" aria-expanded={isOpen} aria-describedby={task.nameId} onClick={toggle}>
        {isOpen ? "Close" : label}
      </button>
      {isOpen ? <div class="details">{children}</div> : <Problem task={task} />}
    </li>
  );
}

/** What the user most likely opens the row for. */
function purposeOf({ state, answerable, lendable, vm, loan, allowed_vms: allowed }: DeviceStatus): string {
  if (state === "blocked" && answerable) return "Allow…";
  if (vm !== null) return loan || allowed.length > 1 ? "Move…" : "Detach…";
  if (allowed.length > 0 && ["host", "choosing", "detached"].includes(state)) return "Attach…";
  return lendable && !loan && state !== "asking" ? "Lend…" : "Details";
}

function reasonOf({ reason, reservation }: DeviceStatus): string {
  if (!reservation) return reason;
  const [by, since] = [`by ${reservation.holder}`, `since ${timeText(reservation.since)}`];
  return reason.endsWith(by) ? `${reason} ${since}` : `reserved ${by} ${since}; ${reason}`;
}

export function DeviceRow({ device, namesVm }: { device: DeviceStatus; namesVm: boolean }): JSX.Element {
  const { id, kind, name, ids, sys_name, serial } = device;
  const task = useTask(id);
  const [tone, state] = DEVICE_WORDING[device.state];
  const vm = namesVm && (device.vm ?? device.target_vm);
  return (
    <Row
      {...{ id, kind, name, task }}
      facts={[kind === "usb" ? null : KINDS[kind].inConsole, ids, sys_name, serial]}
      pill={[tone, vm ? `${state} · ${vm}` : state]}
      reason={reasonOf(device)}
      label={purposeOf(device)}
    >
      <DevicePanel device={device} task={task} close={() => opened.delete(id)} />
    </Row>
  );
}

/** A permanent loan whose device or VM is gone. */
export function LoanRow({ loan }: { loan: LoanStatus }): JSX.Element {
  const id = `loan ${loan.id}`;
  const task = useTask(id);
  const ids = loan.pid && `${loan.vid}:${loan.pid}`;
  const isMissing = loan.state === "missing";
  return (
    <Row
      {...{ id, task, kind: loan.kind, name: loan.name }}
      facts={[ids, loan.serial]}
      pill={["bad", `${isMissing ? "Missing" : "VM is gone"} · ${loan.vm}`]}
      reason={isMissing ? `last seen ${timeText(loan.last_seen)}` : loan.reason}
      label="Details"
    >
      <div class="actions">
        <Action
          label="Forget the loan"
          task={task}
          work={(request) => request("answers_delete", { answer: loan.id })}
        />
      </div>
      <Problem task={task} />
      <DeviceHistory device={loan.serial ?? loan.socket ?? ids} />
    </Row>
  );
}

/** A device that another machine has given to a VM of this one. */
export function ReceivedRow({ label, peer }: { label: string; peer: string }): JSX.Element {
  const id = `peer ${peer} ${label}`;
  const task = useTask(id);
  const reason = `it is plugged into ${peer}`;
  return (
    <Row {...{ id, task, reason }} kind="usb" name={label} facts={[]} pill={["good", "Attached"]} label="Details">
      <p class="quiet">To move it, use the console or the commands on {peer}.</p>
    </Row>
  );
}
