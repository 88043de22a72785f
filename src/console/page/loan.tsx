import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { DeviceStatus, Payload } from "../../api/protocol/messages.ts";
import { ruleText, shortened } from "../wording.ts";
import { Action } from "./action.tsx";
import { Reason } from "./parts.tsx";
import type { Request, Task } from "./tasks.ts";

interface Props {
  device: DeviceStatus;
  details: Payload<"usb_inspect">;
  /** The VMs that can take it now. */
  vms: string[];
  task: Task;
  onDone(): void;
}

/** Lends a USB device that no rule covers. */
export function Loan({ device, details, vms, task, onDone }: Props): JSX.Element {
  const [permanent, setPermanent] = useState(false);
  if (details.loan_refusal !== null) {
    return (
      <p class="loan quiet">
        <Reason text={details.loan_refusal} />
      </p>
    );
  }
  const lend = (vm: string) => (request: Request) =>
    request("usb_attach", { device: device.id, vm, permanent }).then(onDone);
  const later = device.serial === null ? "whenever it is in this socket" : "in any socket";
  return (
    <div class="loan">
      <label class="check">
        <input type="checkbox" checked={permanent} onChange={(event) => setPermanent(event.currentTarget.checked)} />
        <span>Remember: also after replugs and reboots, {later}</span>
      </label>
      <div class="actions">
        {vms.map((vm) => (
          <Action
            key={vm}
            label={`Lend to ${vm}`}
            look={vms.length === 1 ? "primary" : undefined}
            question={`Lend ${shortened(device.name)} to ${vm}?`}
            task={task}
            work={lend(vm)}
          />
        ))}
      </div>
      <details>
        <summary>Show as a rule for a config</summary>
        {vms.map((vm) => (
          <pre key={vm}>{ruleText(device, details.usb_device, vm)}</pre>
        ))}
      </details>
    </div>
  );
}
