import { note } from "../output.ts";
import { DesktopQuestions } from "./answering/desktop.ts";
import { followPrompts } from "./answering/follow.ts";
import { Notifications } from "./answering/notifications.ts";
import type { Connect } from "./connection.ts";

export async function runAgent(connect: Connect): Promise<number> {
  const notifications = await Notifications.open();
  const questions = new DesktopQuestions(notifications);
  const stop = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => stop.abort());
  await Promise.race([
    // Left on the desktop, a notification would have buttons that do nothing.
    followPrompts(connect, questions, stop.signal).finally(() => questions.withdrawAll()),
    notifications.lost.then(() => note("INFO", "The desktop session has ended")),
  ]);
  return 0;
}
