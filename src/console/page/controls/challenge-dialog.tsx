import type { JSX } from "preact";
import { useId, useLayoutEffect, useRef, useState } from "preact/hooks";
import { backoffMs } from "../../../common/backoff.ts";
import { CHALLENGE_LENGTH, meetsChallenge, newChallenge } from "../../challenge.ts";

const FREE_MISSES = 2;
const LOCK_DELAYS = { firstMs: 2000, longestMs: Number.POSITIVE_INFINITY };

/** Counted for the whole page, so that closing the dialog does not reset it. */
let misses = 0;
let lockedUntil = 0;

/** Each miss doubles the wait, which puts guessing out of reach. */
function checkTypedCode(typed: string, code: string): string | null {
  const waitMs = lockedUntil - performance.now();
  if (waitMs > 0) return `Too many wrong codes. Wait ${Math.ceil(waitMs / 1000)} s, or use the pointer.`;
  misses = meetsChallenge(typed, code) ? 0 : misses + 1;
  if (misses > FREE_MISSES) lockedUntil = performance.now() + backoffMs(misses - FREE_MISSES, LOCK_DELAYS);
  return misses === 0 ? null : "That was not the code. Here is a new one.";
}

/** Keys alone can select, copy and paste, so only typing counts. */
function refusePasting(event: InputEvent): void {
  if (event.inputType.startsWith("insertFrom")) event.preventDefault();
}

interface Props {
  question: string;
  onDone(confirmed: boolean): void;
}

export function ChallengeDialog({ question, onDone }: Props): JSX.Element {
  const dialog = useRef<HTMLDialogElement>(null);
  const input = useRef<HTMLInputElement>(null);
  const id = useId();
  const [{ code, complaint }, setRound] = useState(() => ({ code: newChallenge(), complaint: "" }));
  useLayoutEffect(() => dialog.current?.showModal(), []);

  const submit = (event: Event): void => {
    event.preventDefault();
    if (!input.current?.value) return;
    const complaint = checkTypedCode(input.current.value, code);
    input.current.value = "";
    if (complaint === null) dialog.current?.close("confirmed");
    else setRound({ code: newChallenge(), complaint });
  };

  return (
    <dialog ref={dialog} aria-labelledby={id} onClose={() => onDone(dialog.current?.returnValue === "confirmed")}>
      <form onSubmit={submit}>
        <h2 id={id}>{question}</h2>
        <p class="quiet">A rogue keyboard can press keys, but it cannot read the screen.</p>
        <label>
          Type this code to confirm
          <span class="code" role="img" aria-label={[...code].join(" ")} data-code={code} />
          <input
            ref={input}
            maxLength={CHALLENGE_LENGTH}
            autocomplete="off"
            autocapitalize="none"
            spellcheck={false}
            onBeforeInput={refusePasting}
          />
        </label>
        <p class="complaint" role="alert">
          {complaint}
          {complaint && <span class="unseen" role="img" aria-label={[...code].join(" ")} />}
        </p>
        <div class="actions ends">
          <button type="button" onClick={() => dialog.current?.close()}>
            Cancel
          </button>
          <button type="submit" class="primary">
            Confirm
          </button>
        </div>
      </form>
    </dialog>
  );
}
