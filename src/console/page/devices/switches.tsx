import type { JSX } from "preact";
import type { DeviceStatus, WireOffer } from "../../../api/protocol/messages.ts";
import { DEVICE_WORDING } from "../../wording.ts";
import { Problem, Quoted } from "../controls/parts.tsx";
import { daemon, useTask } from "../state/tasks.ts";
import { Offers, useOffers } from "./offers.tsx";
import { deviceMatches } from "./places.ts";

function Switch({ tag, devices, offers }: { tag: string; devices: DeviceStatus[]; offers: WireOffer[] }): JSX.Element {
  const task = useTask(`tag ${tag}`);
  return (
    <li class="switch" aria-labelledby={task.nameId} data-anchor={`tag ${tag}`} tabIndex={-1}>
      <div class="names">
        <h3 id={task.nameId}>
          <Quoted text={tag} />
        </h3>
        {devices.map(({ id, name, vm, state }) => (
          <p key={id} class="facts">
            <Quoted text={name} />: <strong>{vm ? `in ${vm}` : DEVICE_WORDING[state][1].toLowerCase()}</strong>
          </p>
        ))}
      </div>
      <Offers offers={offers} lead="Switch to" subject={`the devices tagged ${tag}`} task={task} />
      <Problem task={task} />
    </li>
  );
}

/** One row for each tag that a connected device has. */
export function Switches({ query }: { query: string }): JSX.Element | null {
  const { devices } = daemon.model;
  const tags = [...new Set(devices.flatMap((one) => (one.tag && deviceMatches(query, one) ? one.tag : [])))].sort();
  const offers = useOffers(tags.length > 0 ? {} : null)?.offers ?? [];
  if (tags.length === 0) return null;
  return (
    <section aria-labelledby="switches" data-anchor="switches" tabIndex={-1}>
      <h2 id="switches">Switch by tag</h2>
      <ul class="panel">
        {tags.map((tag) => (
          <Switch
            key={tag}
            tag={tag}
            devices={devices.filter((device) => device.tag === tag)}
            offers={offers.filter(({ request }) => request.action === "switch" && request.tag === tag)}
          />
        ))}
      </ul>
    </section>
  );
}
