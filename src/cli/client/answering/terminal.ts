import { clearLine, createInterface, cursorTo, type Interface } from "node:readline";
import { print } from "../../output.ts";
import type { Values } from "../../parser/syntax.ts";
import { followPrompts } from "./follow.ts";
import { type Terminal, TerminalQuestions } from "./questions.ts";

/** Keeps the line being typed below whatever is printed meanwhile. */
function terminalOn(lines: Interface): Terminal {
  let asking = false;
  let editing = lines.terminal;
  lines.on("close", () => (editing = false));
  const redraw = (draw: () => void): void => {
    cursorTo(process.stdout, 0);
    clearLine(process.stdout, 0);
    draw();
    if (asking) lines.prompt(true);
  };
  return {
    say: (line) => (editing ? redraw(() => print(line)) : print(line)),
    listen: (wanted) => {
      if (!editing) return;
      asking = wanted;
      lines.setPrompt(asking ? "> " : "");
      redraw(() => {
        for (const name of ["e", "u"]) lines.write(null, { ctrl: true, name });
      });
    },
  };
}

export async function runPrompt(values: Values): Promise<void> {
  // Input is read from the start, so that anything typed ahead is discarded. History is off, or the up key could repeat
  // an earlier answer.
  const lines = createInterface({ input: process.stdin, output: process.stdout, historySize: 0, prompt: "" });
  const questions = new TerminalQuestions(terminalOn(lines));
  const stop = new AbortController();
  lines.on("line", (line) => questions.read(line)).on("close", () => stop.abort());
  try {
    await followPrompts(values, questions, stop.signal);
    await questions.sent();
  } finally {
    lines.close();
  }
}
