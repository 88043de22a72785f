import type { JSX } from "preact";
import { useEffect, useRef, useState } from "preact/hooks";
import { usbFacts, usbName } from "../wording.ts";
import { clock, Icon, Problem, Quoted, useSecondsUntil } from "./controls/parts.tsx";
import { Decision } from "./decision.tsx";
import type { TimedPrompt } from "./state/model.ts";
import { daemon, useTask } from "./state/tasks.ts";

function Countdown({ prompt }: { prompt: TimedPrompt }): JSX.Element {
  const seconds = useSecondsUntil(prompt.endsAt);
  return (
    <div class="countdown">
      <span role="timer">
        Blocked in <strong>{clock(seconds)}</strong>
      </span>
      <progress aria-hidden="true" max={prompt.expires_in} value={seconds} />
    </div>
  );
}

function PromptCard({ prompt }: { prompt: TimedPrompt }): JSX.Element {
  const { nonce, usb_device: device, risk } = prompt;
  const task = useTask(prompt.device);
  return (
    <article class="prompt" aria-labelledby={task.nameId} data-anchor={nonce} tabIndex={-1}>
      <div class="heading">
        <span class="badge">
          <Icon name="usb" />
        </span>
        <div class="names">
          <h3 id={task.nameId}>
            <Quoted text={usbName(prompt)} />
          </h3>
          <p class="facts">
            <Quoted text={usbFacts(device)} />
          </p>
        </div>
        <Countdown prompt={prompt} />
      </div>
      <Decision
        name={usbName(prompt)}
        device={device}
        risk={risk}
        task={task}
        send={(request, answer) => request("usb_response", { nonce, ...answer })}
      />
      <Problem task={task} />
    </article>
  );
}

/**
 * Points the way up while the prompts are out of sight. Scrolling there unasked would move things under the pointer.
 */
function PromptList({ prompts }: { prompts: TimedPrompt[] }): JSX.Element {
  const section = useRef<HTMLElement>(null);
  const [inSight, setInSight] = useState(true);
  useEffect(() => {
    const observer = new IntersectionObserver((entries) => setInSight(entries.at(-1)?.isIntersecting ?? true));
    if (section.current) observer.observe(section.current);
    return () => observer.disconnect();
  }, []);
  return (
    <section ref={section} aria-labelledby="prompts" data-anchor="prompts" tabIndex={-1}>
      <h2 id="prompts">Needs your answer</h2>
      {!inSight && (
        <button type="button" class="primary reminder" onClick={() => scrollTo(0, 0)}>
          ↑ A device needs your answer
        </button>
      )}
      <div class="prompts">
        {prompts.map((prompt) => (
          <PromptCard key={prompt.nonce} prompt={prompt} />
        ))}
      </div>
    </section>
  );
}

/** Oldest first, so that a new one never takes the place of one that the user is reading. */
export function Prompts(): JSX.Element {
  const { prompts } = daemon.model;
  const newest = prompts.at(-1);
  return (
    <>
      <p class="unseen" role="alert">
        {newest && `${usbName(newest)} needs your answer. Its risk is ${newest.risk.level}.`}
      </p>
      {newest && <PromptList prompts={prompts} />}
    </>
  );
}
