import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { Tone } from "../wording.ts";
import { Action } from "./controls/action.tsx";
import { clock, Icon, Problem, useSecondsUntil } from "./controls/parts.tsx";
import type { Model } from "./state/model.ts";
import { daemon, type Request, type Task, useTask } from "./state/tasks.ts";

const PAUSE_MINUTES = [1, 5, 15, 60];

function PauseControls({ paused, task }: { paused: boolean; task: Task }): JSX.Element {
  const [minutes, setMinutes] = useState(5);
  const pause = (seconds: number) => (request: Request) => request("pause_protection", { seconds });
  if (paused) return <Action label="Resume now" look="primary" task={task} work={pause(0)} />;
  return (
    <div class="actions">
      <Action
        label="Pause"
        task={task}
        question={`Let in unknown USB devices for ${minutes} min?`}
        work={pause(minutes * 60)}
      />
      <select
        aria-label="Length of the pause"
        value={minutes}
        onChange={(event) => setMinutes(Number(event.currentTarget.value))}
      >
        {PAUSE_MINUTES.map((value) => (
          <option key={value} value={value}>{`for ${value} min`}</option>
        ))}
      </select>
    </div>
  );
}

function wording({ enabled, problem }: Model["protection"], pause: number): [Tone, title: string, meaning: string] {
  if (problem) return ["bad", "Protection has failed", "Unknown USB devices may get in"];
  if (!enabled) return ["plain", "Protection is off", "Set usbAuthorization.enable to be asked"];
  if (pause === 0) return ["good", "Protection is on", "Unknown USB devices wait for you"];
  return ["caution", `Paused for ${clock(pause)}`, "Unknown USB devices are let in"];
}

export function Protection(): JSX.Element {
  const { protection } = daemon.model;
  const task = useTask("pause");
  const { enabled, pausedUntil } = protection;
  const seconds = useSecondsUntil(pausedUntil);
  const [tone, title, meaning] = wording(protection, seconds);
  return (
    <section class="protection" aria-label="Protection" data-anchor="protection" tabIndex={-1}>
      <span class={`badge ${tone}`}>
        <Icon name={tone === "caution" || tone === "bad" ? "warning" : "shield"} />
      </span>
      <div class="names">
        <strong id={task.nameId}>{title}</strong>
        <p class="facts">{meaning}</p>
      </div>
      {enabled && <PauseControls paused={seconds > 0} task={task} />}
      {enabled && <Problem task={task} />}
    </section>
  );
}
