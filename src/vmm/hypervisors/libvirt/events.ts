import type { Log } from "../../../common/log.ts";
import { followEvents } from "../../shared/event-feed.ts";
import { connectionArgs } from "./virsh.ts";

/** `event` prints nothing when it starts, so `uri` goes first to say that there is a connection. */
const WATCH = "uri; event --all --loop";

/** Calls `changed` for each event whose line starts in one of these ways, and whenever events may have been missed. */
export function watchEvents(uri: string | undefined, starts: string[], log: Log, changed: () => void): () => void {
  return followEvents("virsh", [...connectionArgs(uri), WATCH], log, {
    line(text: string): void {
      const connected = /^[\w+]+:\/\//.test(text);
      if (connected || starts.some((start) => text.startsWith(start))) changed();
    },
    lost: changed,
  });
}
