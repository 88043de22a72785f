import type { CrosvmClient } from "./client.ts";
import type { CommandLine } from "./command-line.ts";
import type { RunNotes } from "./notes.ts";
import type { CrosvmProcess } from "./process.ts";

/** All that is known about one run of a VM, and the way to ask it. */
export interface RunningVm {
  name: string;
  client: CrosvmClient;
  process: CrosvmProcess;
  commandLine: CommandLine;
  notes: RunNotes;
}
