import type { JSX } from "preact";
import { VM_WORDING } from "../../wording.ts";
import { daemon } from "../state/tasks.ts";
import { type Place, type Places, sizeOf } from "./places.ts";

/** Not a link, since the address's fragment is for the token. */
function Jump({ to, name, tone, count }: { to: string; name: string; tone?: string; count?: number }): JSX.Element {
  const jump = (): void => {
    const target = document.querySelector<HTMLElement>(`[data-anchor="${CSS.escape(to)}"]`);
    target?.scrollIntoView();
    target?.focus({ preventScroll: true });
  };
  return (
    <button type="button" class={tone ? `dot ${tone}` : "aside"} title={name} onClick={jump}>
      <span>{name}</span> {count}
    </button>
  );
}

/** Keeps every running VM on the first screen, however many devices come before it. */
export function Contents({ places, query }: { places: Places; query: string }): JSX.Element {
  const { attention, running, host, stopped } = places;
  const entry = (place: Place, tone: string): JSX.Element => (
    <Jump key={place.key} to={place.key} name={place.name} tone={tone} count={sizeOf(place)} />
  );
  const awaited = stopped.filter((place) => sizeOf(place) > 0);
  const waiting = awaited.reduce((sum, place) => sum + sizeOf(place), 0);
  return (
    <nav aria-label="Contents">
      {sizeOf(attention) > 0 && entry(attention, "bad")}
      {running.map((place) => entry(place, VM_WORDING[place.vm?.state ?? "unknown"][0]))}
      {(!query || sizeOf(host) > 0) && entry(host, "busy")}
      {awaited[0] && <Jump to={awaited[0].key} name="Stopped VMs" tone="plain" count={waiting} />}
      {!query && (
        <>
          <hr />
          {daemon.model.devices.some(({ tag }) => tag) && <Jump to="switches" name="Switch by tag" />}
          <Jump to="answers" name="Remembered answers" />
          <Jump to="activity" name="Recent activity" />
        </>
      )}
    </nav>
  );
}
