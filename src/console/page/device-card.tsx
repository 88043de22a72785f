import type { JSX } from "preact";
import { useId, useState } from "preact/hooks";
import type { DeviceStatus, Payload } from "../../api/protocol.ts";
import type { DeviceState } from "../../broker/control.ts";
import { KINDS } from "../../model/kinds.ts";
import type { Answer } from "../../policy/answers.ts";
import { Action } from "./action.tsx";
import { useDaemon } from "./context.ts";
import { Decision } from "./decision.tsx";
import { Icon } from "./icons.tsx";
import type { Task } from "./tasks.ts";
import { Problem, Quoted, Reason } from "./text.tsx";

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

function DeviceActions({ device, task, about }: Props): JSX.Element {
  const { request } = useDaemon();
  const { id, kind, vm: holder, allowed_vms: allowed, state } = device;
  const common = { task, about };
  const detachable = holder !== null || (allowed.length > 0 && !device.disconnected && state !== "host");
  return (
    <>
      {allowed
        .filter((vm) => vm !== holder)
        .map((vm) => (
          <Action
            {...common}
            key={vm}
            label={`${holder ? "Move" : "Attach"} to ${vm}`}
            work={() => request(`${kind}_attach`, { device: id, vm })}
          />
        ))}
      {detachable && <Action {...common} label="Detach" work={() => request(`${kind}_detach`, { device: id })} />}
      {kind === "pci" && state === "detached" && (
        <Action
          {...common}
          label="Return to host"
          question={`Give ${device.sys_name} to its host driver?`}
          work={() => request("pci_release", { device: id })}
        />
      )}
    </>
  );
}

export function DeviceCard({ device }: Pick<Props, "device">): JSX.Element {
  const { request, tasks } = useDaemon();
  const task = tasks.about(device.id);
  const id = useId();
  const [review, setReview] = useState<Payload<"usb_inspect"> | null>(null);
  const [tone, state] = STATES[device.state];
  const answerable = device.answerable && device.state !== "asking";

  const toggleReview = async (): Promise<void> =>
    setReview(review ? null : await request("usb_inspect", { device: device.id }));
  const send = async ({ verdict, vm, ...reach }: Answer): Promise<void> => {
    if (verdict === "allow") await request("usb_allow", { device: device.id, vm, ...reach });
    else await request("usb_block", { device: device.id, ...reach });
    setReview(null);
  };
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
          <p class="facts">{[KINDS[device.kind].inConsole, device.ids, device.sys_name].filter(Boolean).join(" · ")}</p>
        </div>
      </div>
      <p class="state">
        <span class={`pill ${tone}`}>{state}</span> <Reason text={device.reason} />
      </p>
      <div class="actions">
        <DeviceActions device={device} task={task} about={id} />
        {answerable && <Action task={task} about={id} label={review ? "Cancel" : reviewLabel} work={toggleReview} />}
      </div>
      {!(answerable && review) && device.state !== "asking" && <Problem task={task} />}
      {answerable && review && (
        <Decision device={review.usb_device} risk={review.risk} about={id} task={task} send={send} />
      )}
    </li>
  );
}
