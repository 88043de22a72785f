import type { JSX } from "preact";
import { useId, useState } from "preact/hooks";
import type { DeviceStatus, Payload } from "../../api/protocol/messages.ts";
import type { DeviceState } from "../../broker/control.ts";
import { KINDS } from "../../model/kinds.ts";
import type { Answer } from "../../policy/answers.ts";
import { shortened } from "../wording.ts";
import { Action } from "./action.tsx";
import { useDaemon } from "./context.ts";
import { Decision } from "./decision.tsx";
import { Loan } from "./loan.tsx";
import { Icon, Problem, Quoted, Reason } from "./parts.tsx";
import type { Task } from "./tasks.ts";

const STATES: Record<DeviceState, [tone: string, label: string]> = {
  host: ["plain", "On host"],
  blocked: ["bad", "Blocked"],
  asking: ["caution", "Asking"],
  choosing: ["caution", "Choose a VM"],
  waiting: ["caution", "Waiting"],
  attaching: ["busy", "Attaching"],
  attached: ["good", "Attached"],
  detaching: ["busy", "Detaching"],
  detached: ["plain", "Detached"],
  suspended: ["plain", "Suspended"],
  isolated: ["plain", "Isolated"],
  failed: ["bad", "Failed"],
};

interface Props {
  device: DeviceStatus;
  task: Task;
  about: string;
}

/** The VMs that run, and do not have the device already. */
function useOtherVms({ vm: holder }: DeviceStatus): string[] {
  return useDaemon().model.vms.flatMap(({ name, state }) => (state === "running" && name !== holder ? name : []));
}

function DeviceActions({ device, task, about }: Props): JSX.Element {
  const { request } = useDaemon();
  const { id, kind, vm: holder, allowed_vms: allowed, state, loan } = device;
  const common = { task, about };
  const destinations = useOtherVms(device).filter((vm) => allowed.includes(vm));
  const isOnItsWay = holder === null && ["waiting", "attaching", "failed", "suspended"].includes(state);
  const mayReturn = loan !== null || (state === "detached" && (kind === "pci" || kind === "usb"));
  const detach = (): Promise<unknown> => request(`${kind}_detach`, { device: id });
  return (
    <>
      {destinations.map((vm) => (
        <Action
          {...common}
          key={vm}
          label={`${holder ? "Move" : "Attach"} to ${vm}`}
          work={() => request(`${kind}_attach`, { device: id, vm })}
        />
      ))}
      {allowed.length > 0 && !loan && holder !== null && <Action {...common} label="Detach" work={detach} />}
      {allowed.length > 0 && !loan && isOnItsWay && <Action {...common} label="Do not attach" work={detach} />}
      {mayReturn && (
        <Action
          {...common}
          label="Return to host"
          question={`Give ${shortened(device.name)} to its host driver?`}
          work={() => request(kind === "pci" ? "pci_release" : "usb_release", { device: id })}
        />
      )}
    </>
  );
}

export function DeviceCard({ device }: Pick<Props, "device">): JSX.Element {
  const { request, tasks } = useDaemon();
  const task = tasks.about(device.id);
  const id = useId();
  const [panel, setPanel] = useState<{ name: "review" | "loan"; details: Payload<"usb_inspect"> } | null>(null);
  const [tone, state] = STATES[device.state];
  const answerable = device.answerable && device.state !== "asking";
  const borrowers = useOtherVms(device);
  const lendable = device.lendable && device.state !== "asking" && borrowers.length > 0;
  const review = answerable && panel?.name === "review" ? panel.details : null;
  const loan = lendable && panel?.name === "loan" ? panel.details : null;

  const toggle = (name: "review" | "loan") => async (): Promise<void> =>
    setPanel(panel?.name === name ? null : { name, details: await request("usb_inspect", { device: device.id }) });
  const send = async ({ verdict, vm, ...reach }: Answer): Promise<void> => {
    if (verdict === "allow") await request("usb_allow", { device: device.id, vm, ...reach });
    else await request("usb_block", { device: device.id, ...reach });
    setPanel(null);
  };
  const facts = [KINDS[device.kind].inConsole, device.ids, device.sys_name, device.serial && `serial ${device.serial}`];
  const reviewLabel = device.state === "blocked" ? "Allow…" : "Change answer…";

  return (
    <li class="device" aria-labelledby={id} data-anchor={device.id} tabIndex={-1}>
      <div class="heading">
        <span class="badge">
          <Icon name={device.kind} />
        </span>
        <div class="names">
          <h4 id={id}>
            <Quoted text={device.name} />
          </h4>
          <p class="facts">
            <Quoted text={facts.filter(Boolean).join(" · ")} />
          </p>
        </div>
      </div>
      <p class="state">
        <span class={`pill ${tone}`}>{state}</span> <Reason text={device.reason} />
      </p>
      <div class="actions">
        <DeviceActions device={device} task={task} about={id} />
        {answerable && (
          <Action task={task} about={id} label={review ? "Cancel" : reviewLabel} work={toggle("review")} />
        )}
        {lendable && <Action task={task} about={id} label={loan ? "Cancel" : "Lend…"} work={toggle("loan")} />}
      </div>
      {loan && (
        <Loan device={device} details={loan} vms={borrowers} about={id} task={task} onDone={() => setPanel(null)} />
      )}
      {!review && device.state !== "asking" && <Problem task={task} />}
      {review && (
        <Decision
          name={shortened(device.name)}
          device={review.usb_device}
          risk={review.risk}
          about={id}
          task={task}
          send={send}
        />
      )}
    </li>
  );
}
