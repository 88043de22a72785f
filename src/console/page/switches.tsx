import type { JSX } from "preact";
import { useId } from "preact/hooks";
import type { DeviceStatus } from "../../api/protocol/messages.ts";
import { Action } from "./action.tsx";
import { useDaemon } from "./context.ts";
import { Problem, Quoted } from "./parts.tsx";

function Switch({ tag, devices }: { tag: string; devices: DeviceStatus[] }): JSX.Element {
  const { model, request, tasks } = useDaemon();
  const common = { task: tasks.about(`tag ${tag}`), about: useId() };
  const destinations = model.vms.filter(
    ({ name, state }) =>
      state === "running" &&
      devices.every(({ allowed_vms }) => allowed_vms.includes(name)) &&
      devices.some(({ vm }) => vm !== name),
  );
  return (
    <li class="answer" aria-labelledby={common.about}>
      <div class="names">
        <h3 id={common.about}>
          <Quoted text={tag} />
        </h3>
        <p class="facts">
          <Quoted text={devices.map(({ name }) => name).join(" · ")} />
        </p>
        <Problem task={common.task} />
      </div>
      <div class="actions">
        {destinations.map(({ name }) => (
          <Action
            {...common}
            key={name}
            label={`Switch to ${name}`}
            work={() => request("switch", { tag, vm: name })}
          />
        ))}
        {devices.some(({ state }) => state !== "host") && (
          <Action
            {...common}
            label="Switch to the host"
            question={`Give the devices tagged ${tag} to the host?`}
            work={() => request("switch", { tag, host: true })}
          />
        )}
      </div>
    </li>
  );
}

/** One row for each tag that a connected device has. */
export function Switches(): JSX.Element | null {
  const { devices } = useDaemon().model;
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
