// Fills the lab's cache ahead of time, so that `.ci/run` can do it beside the tests that need no lab.
import { buildImage } from "./harness/image/snapshot.ts";

await buildImage("linux");
await buildImage("xen");
