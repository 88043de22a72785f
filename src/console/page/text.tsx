import type { JSX } from "preact";
import { forReader, shortened } from "../wording.ts";
import type { Task } from "./tasks.ts";

const MAX_SENTENCE = 400;

/** Text that a device wrote. It cannot reorder or crowd out the words around it. */
export function Quoted({ text }: { text: string }): JSX.Element {
  return <bdi>{shortened(text)}</bdi>;
}

/** A reason or an error from the daemon, which may quote a device. */
export function Reason({ text }: { text: string }): JSX.Element {
  return <bdi dir="ltr">{shortened(forReader(text), MAX_SENTENCE)}</bdi>;
}

export function Problem({ task }: { task: Task }): JSX.Element | null {
  return task.error === null ? null : (
    <div class="problem">
      <p role="alert">
        <Reason text={task.error} />
      </p>
      <button type="button" aria-label="Dismiss" onClick={task.dismiss}>
        ×
      </button>
    </div>
  );
}

/** Minutes and seconds, with hours if there are any. */
export function clock(seconds: number): string {
  return new Date(seconds * 1000)
    .toISOString()
    .slice(11, 19)
    .replace(/^(00:)?0?/, "");
}
