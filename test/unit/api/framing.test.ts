import fc from "fast-check";
import { expect, test } from "vitest";
import { LineSplitter, MAX_LINE_BYTES } from "../../../src/common/lines.ts";

import { serve } from "./support.ts";

const seed = 20260101;

function cut(bytes, positions) {
  const ends = [...positions.map((position) => position % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
  return ends.map((end, index) => bytes.subarray(ends[index - 1] ?? 0, end));
}

const cuts = fc.array(fc.nat(), { maxLength: 12 });
const text = fc.string({ unit: "binary", maxLength: 12 }).map((line) => line.replaceAll("\n", " "));

test("lines come out whole and in order wherever chunks end, and a long one is reported once", () => {
  const limit = 24;
  const property = fc.property(fc.array(text), text, cuts, (lines, tail, positions) => {
    const splitter = new LineSplitter(limit);
    const chunks = cut(Buffer.from([...lines, tail].join("\n")), positions);
    const found = [...chunks.flatMap((chunk) => splitter.push(chunk)), ...splitter.end()];
    const sent = tail === "" ? lines : [...lines, tail];
    expect(found).toEqual(sent.map((line) => (Buffer.byteLength(line) > limit ? null : line)));
  });
  fc.assert(property, { seed, numRuns: 500 });
});

test("any mix of good and bad lines, cut anywhere, gets one ASCII reply for each, in order", async () => {
  const daemon = await serve();
  const good = text.map((id) => ({ line: JSON.stringify({ action: "usb_list", id }), reply: { result: "ok", id } }));
  const bad = fc
    .oneof(
      text.map((line) => `?${line}`),
      fc.json(),
      fc.constant("[".repeat(MAX_LINE_BYTES + 1)),
    )
    .map((line) => ({ line, reply: { result: "failed", code: expect.stringMatching(/bad_request|limit_exceeded/) } }));
  const ending = fc.constantFrom("\n", "\r\n", "\n\n");

  const property = fc.asyncProperty(fc.array(fc.oneof(good, bad)), ending, cuts, async (items, end, positions) => {
    const client = await daemon.owner();
    for (const chunk of cut(Buffer.from(items.map(({ line }) => line).join(end)), positions)) {
      await new Promise((resolve) => client.socket.write(chunk, () => setImmediate(resolve)));
    }
    await new Promise((resolve) => client.socket.end().on("close", resolve));
    expect(client.unread.join()).toMatch(/^[ -~]*$/);
    expect(client.unread.map((line) => JSON.parse(line))).toMatchObject(items.map(({ reply }) => reply));
  });
  await fc.assert(property, { seed, numRuns: 100 });
});
