import type { JSX } from "preact";
import type { DeviceStatus } from "../../api/protocol/messages.ts";
import { Action } from "./action.tsx";
import { Problem, Quoted } from "./parts.tsx";
import { daemon, useTask } from "./tasks.ts";

function Switch({ tag, devices }: { tag: string; devices: DeviceStatus[] }): JSX.Element {
  const task = useTask(`tag ${tag}`);
  const destinations = daemon.model.vms.filter(
    ({ name, state }) =>
      state === "running" &&
      devices.every(({ allowed_vms }) => allowed_vms.includes(name)) &&
      devices.some(({ vm }) => vm !== name),
  );
  return (
    <li class="answer" aria-labelledby={task.nameId}>
      <div class="names">
        <h3 id={task.nameId}>
          <Quoted text={tag} />
        </h3>
        <p class="facts">
          <Quoted text={devices.map(({ name }) => name).join(" · ")} />
        </p>
        <Problem task={task} />
      </div>
      <div class="actions">
        {destinations.map(({ name }) => (
          <Action
            task={task}
            key={name}
            label={`Switch to ${name}`}
            work={(request) => request("switch", { tag, vm: name })}
          />
        ))}
        {devices.some(({ state }) => state !== "host") && (
          <Action
            task={task}
            label="Switch to the host"
            question={`Give the devices tagged ${tag} to the host?`}
            work={(request) => request("switch", { tag, host: true })}
          />
        )}
      </div>
    </li>
  );
}

/** One row for each tag that a connected device has. */
export function Switches(): JSX.Element | null {
  const { devices } = daemon.model;
  const tags = [...new Set(devices.flatMap(({ tag }) => tag ?? []))].sort();
  if (tags.length === 0) return null;
  return (
    <section aria-labelledby="switches" data-anchor="switches" tabIndex={-1}>
      <h2 id="switches">Switch by tag</h2>
      <ul class="panel">
        {tags.map((tag) => (
          <Switch key={tag} tag={tag} devices={devices.filter((device) => device.tag === tag)} />
        ))}
      </ul>
    </section>
  );
}
