import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { Identified } from "../../api/protocol/messages.ts";
import type { Answer, AnswerScope } from "../../policy/answers.ts";
import type { Risk } from "../../policy/risk.ts";
import { NO_SERIAL } from "../wording.ts";
import { Action } from "./controls/action.tsx";
import { Icon, Select } from "./controls/parts.tsx";
import { type Request, type Task, useQuery } from "./state/tasks.ts";

const RISKS: Record<Risk["level"], [tone: string, title: string]> = {
  high: ["bad", "High risk"],
  medium: ["caution", "Medium risk"],
  low: ["plain", "Low risk"],
};

function RiskNote({ risk }: { risk: Risk }): JSX.Element {
  const [tone, title] = RISKS[risk.level];
  return (
    <div class={`risk ${tone}`}>
      <Icon name={risk.level === "low" ? "shield" : "warning"} />
      <div>
        <strong>{title}</strong>
        <ul>
          {risk.reasons.map((reason) => (
            <li key={reason}>{reason}</li>
          ))}
        </ul>
      </div>
    </div>
  );
}

interface Props {
  name: string;
  device: Identified<"usb">;
  risk: Risk;
  task: Task;
  send(request: Request, answer: Answer): Promise<unknown>;
}

/** The risk of a device and the four ways to answer for it. */
export function Decision({ name, device, risk, task, send }: Props): JSX.Element {
  const offers = useQuery("offers", { device: device.id })?.offers.filter(({ verb }) => verb === "allow");
  const [scope, setScope] = useState<AnswerScope>("device");
  const [vm, setVm] = useState("");
  const ids = `${device.vid}:${device.pid}`;
  const scopes: Record<AnswerScope, string> = {
    device: device.serial === null ? "this model in this socket" : "this device",
    model: `any ${ids}`,
    vendor: `anything from vendor ${device.vid}`,
  };
  const answer = (verdict: Answer["verdict"], permanent: boolean) => (request: Request) =>
    send(request, { verdict, permanent, scope: permanent ? scope : "device", vm: (verdict === "allow" && vm) || null });
  const place = vm ? `in ${vm}` : "on the host";
  // The highlighted answer is the safer guess.
  const risky = risk.level === "high";

  return (
    <div class="decision">
      <RiskNote risk={risk} />
      <div class="choices">
        <label>
          Allow it for
          <select value={vm} onChange={(event) => setVm(event.currentTarget.value)}>
            <option value="">the host</option>
            {offers?.map(({ vm, refusal }) => (
              <option key={vm} value={vm ?? ""} disabled={refusal !== null}>
                {refusal?.error ?? vm}
              </option>
            ))}
          </select>
        </label>
        <Select label="“Always” covers" options={scopes} value={scope} onPick={setScope} />
        {device.serial === null && <p class="quiet">{NO_SERIAL}</p>}
      </div>
      <div class="verdicts">
        <Action task={task} label="Block once" look={risky ? "danger" : undefined} work={answer("block", false)} />
        <Action task={task} label="Always block" work={answer("block", true)} />
        <Action
          task={task}
          label="Allow once"
          look={risky ? undefined : "primary"}
          work={answer("allow", false)}
          question={`Allow ${name} at ${device.sys_name} ${place}?`}
        />
        <Action
          task={task}
          label="Always allow"
          work={answer("allow", true)}
          question={`Always allow ${scope === "device" ? `${name} at ${device.sys_name}` : scopes[scope]} ${place}?`}
        />
      </div>
    </div>
  );
}
