import type { JSX } from "preact";
import type { WireAnswer } from "../../api/protocol/messages.ts";
import { Action } from "./controls/action.tsx";
import { Problem, Quoted } from "./controls/parts.tsx";
import { answerMatches } from "./devices/places.ts";
import { daemon, useTask } from "./state/tasks.ts";

function describeScope({ kind, scope, covers, vid, pid, serial, socket }: WireAnswer): string {
  if (scope === "socket") return `Anything in socket ${covers}`;
  if (kind !== "usb") return scope === "model" ? `Any ${covers}` : covers;
  if (scope === "vendor") return `Anything from vendor ${vid}`;
  if (scope === "model") return `Any ${vid}:${pid}`;
  return serial === null ? `${vid}:${pid} in socket ${socket}` : `${vid}:${pid}, serial ${serial}`;
}

function day(time: string): string {
  return new Date(time).toLocaleDateString(undefined, { dateStyle: "medium" });
}

function AnswerRow({ answer }: { answer: WireAnswer }): JSX.Element {
  const task = useTask(answer.id);
  const blocks = answer.verdict === "block";
  // Deleting a block can let the device in, if a wider approval covers it.
  const question = blocks ? "Delete this block?" : undefined;
  return (
    <li class="answer" aria-labelledby={task.nameId}>
      <div class="names">
        <h3 id={task.nameId}>
          <Quoted text={answer.name} />
        </h3>
        <p class="state">
          <span class={`pill ${blocks ? "bad" : "good"}`}>
            {blocks ? "Blocked" : `${answer.loan ? "Lent to" : "Allowed for"} ${answer.vm ?? "the host"}`}
          </span>{" "}
          <Quoted text={describeScope(answer)} />
        </p>
        <p class="facts">
          Added {day(answer.added)} · last seen {day(answer.last_seen)}
        </p>
        <Problem task={task} />
      </div>
      <Action
        label="Delete"
        task={task}
        question={question}
        work={(request) => request("answers_delete", { answer: answer.id })}
      />
    </li>
  );
}

export function Answers({ query }: { query: string }): JSX.Element | null {
  const answers = daemon.model.answers.filter((answer) => answerMatches(query, answer));
  if (query && answers.length === 0) return null;
  return (
    <section aria-labelledby="answers" data-anchor="answers" tabIndex={-1}>
      <h2 id="answers">Remembered answers</h2>
      {answers.length === 0 ? (
        <p class="empty">Answers given with “Always” appear here, and so do remembered loans</p>
      ) : (
        <ul class="panel">
          {answers.map((answer) => (
            <AnswerRow key={answer.id} answer={answer} />
          ))}
        </ul>
      )}
    </section>
  );
}
