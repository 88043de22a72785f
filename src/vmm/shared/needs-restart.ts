import { Failure } from "../../common/failure.ts";

/** The VM cannot take the device now, but would if it were started with "vmm args". */
export class NeedsRestart extends Failure {
  constructor(message: string) {
    super("unsupported", message);
  }
}
