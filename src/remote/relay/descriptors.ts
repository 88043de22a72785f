import { writeSync } from "node:fs";
import koffi from "koffi";
import { orNull } from "../../common/failure.ts";

/** Says why the stream ends, to a daemon that may be gone by now. */
export function end(why: string): never {
  orNull(() => writeSync(2, `${why}\n`));
  process.exit();
}

/** Kept here, because a handle that is garbage-collected stops polling. */
const handles: object[] = [];

/** Waits for a descriptor, which it makes non-blocking. The relay ends with `whenLost` if that breaks or is hung up. */
export class Poll {
  ready: () => void = () => {};
  private readonly handle: ReturnType<typeof koffi.node.poll>;
  private wanted = { readable: true, writable: false, disconnect: true };

  constructor(
    fd: number,
    private readonly whenLost: string,
  ) {
    this.handle = koffi.node.poll(fd, this.wanted, this.onEvents);
    handles.push(this.handle);
  }

  want(readable: boolean, writable: boolean): void {
    if (readable === this.wanted.readable && writable === this.wanted.writable) return;
    this.wanted = { readable, writable, disconnect: true };
    this.handle.start(this.wanted, this.onEvents);
  }

  /** koffi's types leave out the status. */
  private readonly onEvents = (status: unknown, events?: { disconnect: boolean }): void => {
    if (status !== 0 || events?.disconnect) end(this.whenLost);
    this.ready();
  };
}
