import type { JSX } from "preact";
import { useRef, useState } from "preact/hooks";
import { daemon, type Request, type Task } from "../state/tasks.ts";
import { ChallengeDialog } from "./challenge-dialog.tsx";
import { useSettling, wasSteadyWhenPressed } from "./click-guard.ts";

interface Props {
  label: string;
  /** The end of the label, if the page shows the rest beside it. */
  text?: string;
  /** Disables it. The element with this id says why. */
  refusalId?: string;
  look?: "primary" | "danger";
  /** Marks an action that lets a device in. Without a pointer, it is confirmed with a code under this heading. */
  question?: string;
  task: Task;
  work(request: Request): Promise<unknown>;
}

/** A button that sends a request. It is never `disabled`, which would cost it the focus. */
export function Action({ label, text = label, refusalId, look, question, task, work }: Props): JSX.Element {
  const button = useRef<HTMLButtonElement>(null);
  const settling = useSettling(button);
  const [challenging, setChallenging] = useState(false);
  const unavailable = daemon.model.link !== "online" || task.pending !== undefined || refusalId !== undefined;

  const press = (event: MouseEvent): void => {
    const byPointer = event.detail > 0;
    if (unavailable || (byPointer && !wasSteadyWhenPressed(event.currentTarget as Element))) return;
    if (byPointer || question === undefined) void task.run(label, work);
    else setChallenging(true);
  };
  const finishChallenge = (confirmed: boolean): void => {
    setChallenging(false);
    if (confirmed) void task.run(label, work);
  };

  return (
    <>
      <button
        ref={button}
        type="button"
        class={look}
        aria-label={label}
        aria-describedby={refusalId ?? task.nameId}
        aria-disabled={unavailable || settling}
        aria-busy={task.pending === label}
        onClick={press}
      >
        {text}
      </button>
      {challenging && question && <ChallengeDialog question={question} onDone={finishChallenge} />}
    </>
  );
}
