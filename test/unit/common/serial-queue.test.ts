import { expect, test } from "vitest";
import { Batches, SerialQueue } from "../../../src/common/serial-queue.ts";

function setUp() {
  const jobs = [];
  const queue = new SerialQueue();
  const batches = new Batches(queue, 3, async (items) => jobs.push([...items]));
  return { jobs, queue, batches };
}

test("items that wait together share a job, up to the limit", async () => {
  const { jobs, batches } = setUp();
  expect(await Promise.all([..."abcd"].map((item) => batches.add(item)))).toEqual([1, 1, 1, 2]);
  expect(jobs).toEqual([["a", "b", "c"], ["d"]]);
});

test("an item does not overtake a job that came before it", async () => {
  const { jobs, queue, batches } = setUp();
  await Promise.all([batches.add("a"), queue.run(async () => jobs.push("other")), batches.add("b")]);
  expect(jobs).toEqual([["a"], "other", ["b"]]);
});

test("an item does not join a job that has begun", async () => {
  const { jobs, batches } = setUp();
  await batches.add("a");
  await batches.add("b");
  expect(jobs).toEqual([["a"], ["b"]]);
});
