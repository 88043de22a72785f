// The small pieces that every part of the page is made of.
import type { JSX } from "preact";
import { useEffect, useState } from "preact/hooks";
import { forReader, shortened } from "../../wording.ts";
import type { Task } from "../state/tasks.ts";

const MAX_SENTENCE = 400;

/** Text that a device wrote. It cannot reorder or crowd out the words around it. */
export function Quoted({ text }: { text: string }): JSX.Element {
  return <bdi>{shortened(text)}</bdi>;
}

/** A reason or an error from the daemon, which may quote a device. */
export function Reason({ text }: { text: string }): JSX.Element {
  return <bdi dir="ltr">{shortened(forReader(text), MAX_SENTENCE)}</bdi>;
}

interface SelectProps<T extends string> {
  label: string;
  /** Puts the label beside it. */
  inline?: boolean;
  /** The text of each value. */
  options: Record<T, string>;
  value: T;
  onPick(value: T): void;
}

export function Select<T extends string>({ label, inline, options, value, onPick }: SelectProps<T>): JSX.Element {
  return (
    <label class={inline ? "check" : undefined}>
      {label}
      <select value={value} onChange={(event) => onPick(event.currentTarget.value as T)}>
        {Object.entries<string>(options).map(([one, text]) => (
          <option key={one} value={one}>
            {text}
          </option>
        ))}
      </select>
    </label>
  );
}

function bringIntoSight(element: Element | null): void {
  // After the rest of the update, which may move it.
  queueMicrotask(() => element?.scrollIntoView({ block: "nearest" }));
}

export function Problem({ task }: { task: Task }): JSX.Element | null {
  return task.problem === undefined ? null : (
    <div ref={bringIntoSight} class={`problem ${task.problem.tone}`}>
      <p role="alert">
        <Reason text={task.problem.text} />
      </p>
      <button type="button" aria-label="Dismiss" onClick={task.dismiss}>
        ×
      </button>
    </div>
  );
}

/** Whole seconds until `time`, kept current. */
export function useSecondsUntil(time: number): number {
  const [, redraw] = useState(0);
  const leftMs = Math.max(0, time - Date.now());
  useEffect(() => {
    const timer = leftMs > 0 ? setTimeout(() => redraw((count) => count + 1), leftMs % 1000 || 1000) : undefined;
    return () => clearTimeout(timer);
  });
  return Math.ceil(leftMs / 1000);
}

/** Minutes and seconds, with hours if there are any. */
export function clock(seconds: number): string {
  return new Date(seconds * 1000)
    .toISOString()
    .slice(11, 19)
    .replace(/^(00:)?0?/, "");
}

const PATHS = {
  usb: "M9 3h6v6H9zM7 9h10v8a4 4 0 0 1-4 4h-2a4 4 0 0 1-4-4z",
  pci: "M3 4v16M3 6h18v10H3M8 16v3h9v-3M14 9h4v4h-4zM7 11h3",
  evdev: "M2.5 6h19v12h-19zM6.5 10h.01M10.2 10h.01M13.8 10h.01M17.5 10h.01M8 14.5h8",
  block: "M3 13l3-8h12l3 8v6H3zM3 13h18M7 16h.01M10.5 16h.01",
  host: "M3 4h18v12H3zM8 20h8M12 16v4",
  vm: "M12 3l8 4.5v9L12 21l-8-4.5v-9zM4 7.5l8 4.5 8-4.5M12 12v9",
  shield: "M12 3l8 3v6c0 4.5-3.2 7.7-8 9-4.8-1.3-8-4.5-8-9V6z",
  warning: "M12 4l9.5 16h-19zM12 10v4.5M12 17.3h.01",
  search: "M11 4a7 7 0 1 0 0 14 7 7 0 0 0 0-14zM16 16l4.5 4.5",
  lock: "M5 11h14v9H5zM8 11V8a4 4 0 0 1 8 0v3",
} as const;

export type IconName = keyof typeof PATHS;

export function Icon({ name }: { name: IconName }): JSX.Element {
  return (
    <svg class="icon" viewBox="0 0 24 24" aria-hidden="true">
      <path d={PATHS[name]} />
    </svg>
  );
}
