// Changes `expect.poll` in every lab test, since a poll takes CPU from the thing being waited for.
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";

const longestRestMs = 4000;

/** Between two calls, it rests for four times as long as the first took. */
function throttled<T>(read: () => T) {
  let restUntil = 0;
  return async () => {
    if (restUntil > Date.now()) await sleep(restUntil - Date.now());
    const started = Date.now();
    try {
      return await read();
    } finally {
      restUntil = Date.now() + Math.min(4 * (Date.now() - started), longestRestMs);
    }
  };
}

const { poll } = expect;
expect.poll = (read, options) => poll(throttled(read), options);
