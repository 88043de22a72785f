import type { JSX } from "preact";
import { useRef, useState } from "preact/hooks";
import { ChallengeDialog } from "./challenge-dialog.tsx";
import { useSettling, wasSteadyWhenPressed } from "./click-guard.ts";
import { daemon, type Request, type Task } from "./tasks.ts";

interface Props {
  label: string;
  look?: "primary" | "danger";
  /** Marks an action that lets a device in. Without a pointer, it is confirmed with a code under this heading. */
  question?: string;
  task: Task;
  work(request: Request): Promise<unknown>;
}

/** A button that sends a request. It is never `disabled`, which would cost it the focus. */
export function Action({ label, look, question, task, work }: Props): JSX.Element {
  const button = useRef<HTMLButtonElement>(null);
  const settling = useSettling(button);
  const [challenging, setChallenging] = useState(false);
  const unavailable = daemon.model.link !== "online" || task.pending !== undefined;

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

  const classes = [look, unavailable && "unavailable", settling && question && "unavailable"];
  return (
    <>
      <button
        ref={button}
        type="button"
        class={classes.filter(Boolean).join(" ")}
        aria-describedby={task.nameId}
        aria-disabled={unavailable || settling}
        aria-busy={task.pending === label}
        onClick={press}
      >
        {label}
      </button>
      {challenging && question && <ChallengeDialog question={question} onDone={finishChallenge} />}
    </>
  );
}
