import { connect, type Socket } from "node:net";
import { Failure } from "../../common/failure.ts";
import { writeWithFds } from "../../linux/fd-passing.ts";

/** The longest real message, the device tree of a very large VM, is a tenth of this. */
const MAX_MESSAGE_CHARACTERS = 8 << 20;
const MAX_ERROR_CHARACTERS = 500;

export interface QmpTimeouts {
  greetingMs: number;
  replyMs: number;
}

export interface SendOptions {
  fd?: number;
  /** For a command that may take longer than most. */
  timeoutMs?: number;
}

export interface Reply {
  return?: unknown;
  error?: { class?: string; desc?: string };
}

interface Message extends Reply {
  QMP?: unknown;
  id?: unknown;
  event?: string;
  data?: { path?: string };
}

interface Expected {
  /** Null for the greeting. */
  id: number | null;
  timeoutMs: number;
  resolve(reply: Reply): void;
  reject(failure: Failure): void;
}

/** Counts across connections, as QEMU may give the next client the reply that the last one left behind. */
let lastId = 0;

/** QEMU's reason for a refusal, or null for a success. */
export function refusalOf(reply: Reply): string | null {
  return reply.error ? String(reply.error.desc).slice(0, MAX_ERROR_CHARACTERS) : null;
}

/** One connection to a QMP socket. Commands go out at once, without waiting for earlier replies. */
export class Qmp {
  /** Nothing is sent before this, so a frozen QEMU finds no stale command to run when it continues. */
  readonly greeted: Promise<unknown>;
  /** Rejects when the connection ends. */
  readonly ended: Promise<never>;
  /** An answer is overdue. Its callers have been told, but the connection still waits for it. */
  stalled = false;
  failure: Failure | null = null;
  onRecovered = (): void => {};
  onDeviceDeleted = (_path: string | undefined): void => {};

  private readonly expected: Expected[] = [];
  /** Commands that are sent together go out in one write, so that QEMU is woken once. */
  private unsent: { text: string; fd?: number } | null = null;
  private unread = "";
  private timer: NodeJS.Timeout | undefined;
  private end: (failure: Failure) => void = () => {};

  /** Rejects with the system's error. */
  static connect(path: string, timeouts: QmpTimeouts): Promise<Qmp> {
    return new Promise((resolve, reject) => {
      const socket = connect({ path }, () => resolve(new Qmp(socket, path, timeouts))).once("error", reject);
    });
  }

  private constructor(
    readonly socket: Socket,
    private readonly path: string,
    private readonly timeouts: QmpTimeouts,
  ) {
    this.ended = new Promise((_resolve, reject) => {
      this.end = reject;
    });
    this.greeted = this.expect(null, timeouts.greetingMs);
    for (const promise of [this.ended, this.greeted]) promise.catch(() => {});
    socket.setEncoding("utf8").on("data", (text: string) => this.read(text));
    socket.on("error", () => this.close()).on("close", () => this.close());
  }

  /** Rejects only when no reply comes. */
  send(command: string, args?: object, { fd, timeoutMs = this.timeouts.replyMs }: SendOptions = {}): Promise<Reply> {
    if (this.failure) return Promise.reject(this.failure);
    const id = ++lastId;
    const reply = this.expect(id, timeoutMs);
    const line = `${JSON.stringify({ execute: command, arguments: args, id })}\n`;
    // A descriptor travels with the first byte of a write.
    if (fd !== undefined) this.flush();
    if (this.unsent === null) queueMicrotask(() => this.flush());
    this.unsent = { text: (this.unsent?.text ?? "") + line, fd: fd ?? this.unsent?.fd };
    return reply;
  }

  /** Undefined when the object or the property does not exist. */
  async property(path: string, property: string): Promise<unknown> {
    return (await this.send("qom-get", { path, property })).return;
  }

  close(failure = new Failure("vm_unresponsive", `the connection to ${this.path} was closed`)): void {
    this.failure ??= failure;
    clearTimeout(this.timer);
    this.socket.destroy();
    for (const { reject } of this.expected.splice(0)) reject(this.failure);
    this.end(this.failure);
  }

  private flush(): void {
    const { unsent } = this;
    this.unsent = null;
    if (unsent === null || this.failure) return;
    try {
      if (unsent.fd === undefined) this.socket.write(unsent.text);
      else writeWithFds(this.socket, Buffer.from(unsent.text), [unsent.fd]);
    } catch {
      this.close();
    }
  }

  private expect(id: number | null, timeoutMs: number): Promise<Reply> {
    return new Promise((resolve, reject) => {
      if (this.expected.push({ id, timeoutMs, resolve, reject }) === 1) this.timeOldest();
    });
  }

  private timeOldest(): void {
    clearTimeout(this.timer);
    const [oldest] = this.expected;
    if (!oldest) return;
    // The immediate lets an answer be read first when it was this process that ran late.
    this.timer = setTimeout(
      () => setImmediate(() => this.expected[0] === oldest && this.stall(oldest)),
      oldest.timeoutMs,
    );
  }

  private stall({ id, timeoutMs }: Expected): void {
    this.stalled = true;
    const cause = id === null ? "; it is frozen, or another client holds the socket (give vhotplug its own -qmp)" : "";
    const failure = new Failure(
      "vm_unresponsive",
      `QEMU did not answer on ${this.path} in ${timeoutMs / 1000} s${cause}`,
    );
    for (const { reject } of this.expected) reject(failure);
  }

  private read(text: string): void {
    const lines = text.split("\n");
    lines[0] = this.unread + lines[0];
    this.unread = lines.pop() as string;
    for (const line of lines) if (!this.failure && line.trim() !== "") this.dispatch(parseMessage(line));
    if (this.unread.length > MAX_MESSAGE_CHARACTERS) {
      this.close(new Failure("vm_refused", `${this.path} sent a message of over ${MAX_MESSAGE_CHARACTERS >> 20} MiB`));
    }
  }

  private dispatch(message: Message | null): void {
    const [oldest] = this.expected;
    if (message === null) {
      this.close(new Failure("vm_refused", `${this.path} does not speak QMP; start QEMU with ${qmpOption(this.path)}`));
    } else if (message.event !== undefined) {
      if (message.event === "DEVICE_DELETED") this.onDeviceDeleted(message.data?.path);
    } else if (oldest && answers(message, oldest)) {
      this.expected.shift();
      this.timeOldest();
      if (oldest.id === null) this.send("qmp_capabilities").catch(() => {});
      oldest.resolve(message);
      if (this.stalled && this.expected.length === 0) {
        this.stalled = false;
        this.onRecovered();
      }
    }
  }
}

function qmpOption(path: string): string {
  return `-qmp unix:${path},server=on,wait=off`;
}

function answers(message: Message, { id }: Expected): boolean {
  // A reply has no id when QEMU could not parse the command.
  return id === null ? message.QMP !== undefined : message.id === id || message.id === undefined;
}

function parseMessage(line: string): Message | null {
  try {
    const message: unknown = JSON.parse(line);
    return typeof message === "object" ? message : null;
  } catch {
    return null;
  }
}
