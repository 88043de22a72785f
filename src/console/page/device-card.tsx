import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { DeviceStatus, Payload } from "../../api/protocol/messages.ts";
import { KINDS } from "../../model/kinds.ts";
import type { Answer } from "../../policy/answers.ts";
import { DEVICE_WORDING, shortened } from "../wording.ts";
import { Action } from "./action.tsx";
import { Decision } from "./decision.tsx";
import { Loan } from "./loan.tsx";
import { Icon, Problem, Quoted, Reason } from "./parts.tsx";
import { daemon, type Request, type Task, useTask } from "./tasks.ts";

/** The VMs that run, and do not have the device already. */
function otherVms({ vm: holder }: DeviceStatus): string[] {
  return daemon.model.vms.flatMap(({ name, state }) => (state === "running" && name !== holder ? name : []));
}

function DeviceActions({ device, task }: { device: DeviceStatus; task: Task }): JSX.Element {
  const { id, kind, vm: holder, allowed_vms: allowed, state, loan } = device;
  const destinations = otherVms(device).filter((vm) => allowed.includes(vm));
  const isOnItsWay = holder === null && ["waiting", "attaching", "failed", "suspended"].includes(state);
  const mayReturn = loan !== null || (state === "detached" && (kind === "pci" || kind === "usb"));
  const detach = (request: Request): Promise<unknown> => request(`${kind}_detach`, { device: id });
  return (
    <>
      {destinations.map((vm) => (
        <Action
          task={task}
          key={vm}
          label={`${holder ? "Move" : "Attach"} to ${vm}`}
          work={(request) => request(`${kind}_attach`, { device: id, vm })}
        />
      ))}
      {allowed.length > 0 && !loan && holder !== null && <Action task={task} label="Detach" work={detach} />}
      {allowed.length > 0 && !loan && isOnItsWay && <Action task={task} label="Do not attach" work={detach} />}
      {mayReturn && (
        <Action
          task={task}
          label="Return to host"
          question={`Give ${shortened(device.name)} to its host driver?`}
          work={(request) => request(kind === "pci" ? "pci_release" : "usb_release", { device: id })}
        />
      )}
    </>
  );
}

export function DeviceCard({ device }: { device: DeviceStatus }): JSX.Element {
  const task = useTask(device.id);
  const [panel, setPanel] = useState<{ name: "review" | "loan"; details: Payload<"usb_inspect"> } | null>(null);
  const [tone, state] = DEVICE_WORDING[device.state];
  const answerable = device.answerable && device.state !== "asking";
  const borrowers = otherVms(device);
  const lendable = device.lendable && device.state !== "asking" && borrowers.length > 0;
  const review = answerable && panel?.name === "review" ? panel.details : null;
  const loan = lendable && panel?.name === "loan" ? panel.details : null;

  const toggle =
    (name: "review" | "loan") =>
    async (request: Request): Promise<void> =>
      setPanel(panel?.name === name ? null : { name, details: await request("usb_inspect", { device: device.id }) });
  const send = async (request: Request, { verdict, vm, ...reach }: Answer): Promise<void> => {
    if (verdict === "allow") await request("usb_allow", { device: device.id, vm, ...reach });
    else await request("usb_block", { device: device.id, ...reach });
    setPanel(null);
  };
  const facts = [KINDS[device.kind].inConsole, device.ids, device.sys_name, device.serial && `serial ${device.serial}`];
  const reviewLabel = device.state === "blocked" ? "Allow…" : "Change answer…";

  return (
    <li class="device" aria-labelledby={task.nameId} data-anchor={device.id} tabIndex={-1}>
      <div class="heading">
        <span class="badge">
          <Icon name={device.kind} />
        </span>
        <div class="names">
          <h4 id={task.nameId}>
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
        <DeviceActions device={device} task={task} />
        {answerable && <Action task={task} label={review ? "Cancel" : reviewLabel} work={toggle("review")} />}
        {lendable && <Action task={task} label={loan ? "Cancel" : "Lend…"} work={toggle("loan")} />}
      </div>
      {loan && <Loan device={device} details={loan} vms={borrowers} task={task} onDone={() => setPanel(null)} />}
      {!review && device.state !== "asking" && <Problem task={task} />}
      {review && (
        <Decision name={shortened(device.name)} device={review.usb_device} risk={review.risk} task={task} send={send} />
      )}
    </li>
  );
}
