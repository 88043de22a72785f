import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { DeviceStatus, WireOffer } from "../../../api/protocol/messages.ts";
import type { Answer, LoanScope } from "../../../policy/answers.ts";
import { NO_SERIAL, ruleText, shortened } from "../../wording.ts";
import { DeviceHistory } from "../activity.tsx";
import { Problem, Select } from "../controls/parts.tsx";
import { Decision } from "../decision.tsx";
import { type Request, type Task, useQuery } from "../state/tasks.ts";
import { Offers, useOffers } from "./offers.tsx";

const MAX_UNFOLDED = 6;

const SCOPES: Record<LoanScope, string> = {
  device: "this device",
  model: "any device of this model",
  socket: "anything in this socket",
};

interface Props {
  device: DeviceStatus;
  task: Task;
  close(): void;
}

/** All that can be done with a device, and what has happened to it. */
export function DevicePanel({ device, task, close }: Props): JSX.Element | null {
  const [permanent, setPermanent] = useState(false);
  const [scope, setScope] = useState<LoanScope>("device");
  const { offers, isStale } = useOffers({ device: device.id, permanent, scope }) ?? {};
  const usb = useQuery("usb_inspect", device.kind === "usb" ? { device: device.id } : null);
  // Everything appears at once, so that no button moves.
  if (!offers || (device.kind === "usb" && !usb)) return null;

  const subject = shortened(device.name);
  const only = (...verbs: WireOffer["verb"][]): WireOffer[] => offers.filter(({ verb }) => verbs.includes(verb));
  // Stale offers would lend on the earlier terms, so they count as busy.
  const common = { subject, task: isStale ? { pending: "offers", ...task } : task, onDone: close };
  const ahead = only("lend_ahead");
  const borrower = only("lend", "lend_ahead").find(({ refusal }) => !refusal)?.vm;
  const send = async (request: Request, { verdict, vm, ...reach }: Answer): Promise<void> => {
    const fields = { device: device.id, ...reach };
    const reply = await (verdict === "allow" ? request("usb_allow", { ...fields, vm }) : request("usb_block", fields));
    if (!reply.warnings?.length) close();
  };
  const decision = usb && device.answerable && device.state !== "asking" && (
    <Decision name={subject} device={usb.usb_device} risk={usb.risk} task={task} send={send} />
  );
  const isBlocked = device.state === "blocked";

  return (
    <>
      {isBlocked && decision}
      <Offers {...common} offers={only("attach")} lead={device.vm ? "Move to" : "Attach to"} />
      <Offers {...common} offers={only("lend")} lead="Lend to" />
      {only("lend", "lend_ahead").some(({ vm }) => vm) && (
        <div class="terms">
          <label class="check">
            <input
              type="checkbox"
              checked={permanent}
              onChange={(event) => setPermanent(event.currentTarget.checked)}
            />
            Remember after replugs and reboots
          </label>
          <Select inline label="A remembered loan covers" options={SCOPES} value={scope} onPick={setScope} />
          {usb && device.serial === null && scope === "device" && <p class="quiet">{NO_SERIAL}</p>}
        </div>
      )}
      {ahead.length > 0 && (
        <details open={ahead.length <= MAX_UNFOLDED}>
          <summary>Lend to a stopped VM ({ahead.length})</summary>
          <Offers {...common} offers={ahead} lead="Lend ahead to">
            <p class="quiet">The loan is remembered, and the device waits for the VM to start.</p>
          </Offers>
        </details>
      )}
      <Offers {...common} offers={only("detach", "release")} />
      <Problem task={task} />
      {decision && !isBlocked && (
        <details>
          <summary>Change the answer</summary>
          {decision}
        </details>
      )}
      {usb && borrower && (
        <details>
          <summary>Show as a rule for a config</summary>
          <pre>{ruleText(device, usb.usb_device, device.vm ?? borrower)}</pre>
        </details>
      )}
      <DeviceHistory device={device.id} />
    </>
  );
}
