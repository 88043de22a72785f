import type { JSX } from "preact";
import { useId } from "preact/hooks";
import type { DeviceStatus } from "../../../api/protocol/messages.ts";
import { isUnmanaged, VM_WORDING, withAdvice } from "../../wording.ts";
import { Icon, Reason } from "../controls/parts.tsx";
import { type Place, type Places, sizeOf } from "./places.ts";
import { DeviceRow, LoanRow, ReceivedRow } from "./row.tsx";

function Rows({ place, devices }: { place: Place; devices: DeviceStatus[] }): JSX.Element {
  return (
    <ul>
      {devices.map((device) => (
        <DeviceRow key={device.id} device={device} namesVm={place.key === "attention"} />
      ))}
      {place.loans.map((loan) => (
        <LoanRow key={loan.id} loan={loan} />
      ))}
      {place.received.map((one) => (
        <ReceivedRow key={`${one.peer} ${one.label}`} {...one} />
      ))}
    </ul>
  );
}

function PlaceSection({ place, folds }: { place: Place; folds: boolean }): JSX.Element {
  const id = useId();
  const { key, name, vm, devices } = place;
  const [tone, state] = vm ? VM_WORDING[vm.state] : [];
  const folded = folds && key === "host" ? devices.filter(isUnmanaged) : [];
  // A reason with no colon says no more than the state does.
  const notes = [vm?.reason.includes(": ") && vm.reason, ...(vm?.warnings ?? [])].filter(Boolean).join("; ");
  return (
    <section class={`panel place ${vm ? "" : key}`} aria-labelledby={id} data-anchor={key} tabIndex={-1}>
      <header>
        <Icon name={vm ? "vm" : key === "host" ? "host" : "warning"} />
        <h2 id={id} title={name}>
          {name}
        </h2>
        {vm && <span class={`pill ${tone}`}>{state}</span>}
        <span class="facts">{[vm?.type, sizeOf(place) === 0 && "No devices"].filter(Boolean).join(" · ")}</span>
        {notes && (
          <p class="quiet">
            <Reason text={withAdvice(notes, vm?.state === "unresponsive" ? "vm_unresponsive" : undefined)} />
          </p>
        )}
      </header>
      <Rows place={place} devices={devices.filter((device) => !folded.includes(device))} />
      {folded.length > 0 && (
        <details>
          <summary>PCI, input and disk devices without a rule ({folded.length})</summary>
          <Rows place={place} devices={folded} />
        </details>
      )}
    </section>
  );
}

export function Board({ places, query }: { places: Places; query: string }): JSX.Element {
  const { attention, running, host, stopped } = places;
  const folded = query ? [] : stopped.filter((place) => sizeOf(place) === 0);
  const listed = [attention, ...running, host, ...stopped].filter((place) =>
    place.vm ? !folded.includes(place) : sizeOf(place) > 0 || (place === host && !query),
  );
  const found = listed.reduce((sum, place) => sum + sizeOf(place), 0);
  const section = (place: Place): JSX.Element => <PlaceSection key={place.key} place={place} folds={!query} />;
  return (
    <div class="board">
      <p class={query ? "quiet" : "unseen"} role="status">
        {query && `${found || "No"} ${found > 1 ? "devices match" : "device matches"} “${query}”`}
      </p>
      {listed.map(section)}
      {folded.length > 0 && (
        <details>
          <summary>Stopped VMs without devices ({folded.length})</summary>
          <div class="board">{folded.map(section)}</div>
        </details>
      )}
    </div>
  );
}
