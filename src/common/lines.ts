const NEWLINE = 0x0a;
/** Of a request, from a client or a peer. */
export const MAX_LINE_BYTES = 16 * 1024;

/** Cuts a stream into lines, wherever its chunks end. It never holds more than `maxBytes`. */
export class LineSplitter {
  private parts: Buffer[] = [];
  private length = 0;

  constructor(private readonly maxBytes: number) {}

  /** The lines that this chunk completes. A null stands for one that is too long, as soon as that is certain. */
  push(chunk: Buffer): (string | null)[] {
    const lines: (string | null)[] = [];
    for (let start = 0; start < chunk.length; ) {
      const newline = chunk.indexOf(NEWLINE, start);
      const end = newline < 0 ? chunk.length : newline;
      if (this.length <= this.maxBytes) {
        this.length += end - start;
        if (this.length > this.maxBytes) lines.push(null);
        else this.parts.push(chunk.subarray(start, end));
      }
      if (newline >= 0) lines.push(...this.take());
      start = end + 1;
    }
    return lines;
  }

  /** The last line, if the stream ended without a newline. */
  end(): string[] {
    return this.length > 0 ? this.take() : [];
  }

  private take(): string[] {
    const lines = this.length > this.maxBytes ? [] : [Buffer.concat(this.parts).toString()];
    this.parts = [];
    this.length = 0;
    return lines;
  }
}
