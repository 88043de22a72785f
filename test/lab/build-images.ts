// Fills the lab's cache ahead of time, so that `.ci/run` can do it beside the tests that need no lab.
import { buildImage } from "./harness/image/snapshot.ts";

await Promise.all([buildImage("linux"), buildImage("xen")]);
