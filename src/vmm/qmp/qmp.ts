import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { Failure } from "../../common/failure.ts";
import { parseJson } from "../../common/text.ts";
import { writeWithFds } from "../../linux/sockets/fd-passing.ts";

/** The longest real message, the device tree of a very large VM, is a tenth of this. */
const MAX_MESSAGE_CHARACTERS = 8 << 20;
const MAX_ERROR_CHARACTERS = 500;

export interface QmpTimeouts {
  greetingMs: number;
  replyMs: number;
  /** The VM's manager uses this socket too, so it gets its turn after each piece of work. */
  isShared?: boolean;
}

interface SendOptions {
  fd?: number;
  /** For a command that may take longer than most. */
  timeoutMs?: number;
  /** Goes out behind the other commands that are sent at this moment, so that they need not wait for it. */
  last?: boolean;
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
  command: { execute: string; arguments?: object; id?: number } | null;
  options: SendOptions;
  resolve(reply: Reply): void;
  reject(failure: Failure): void;
}

/**
 * QEMU may give the next client the reply that the last one left behind, so a connection's first command has an id.
 * The others need none, as replies come in order, and QEMU takes a turn of its event loop for each byte that it reads.
 */
let lastId = 0;

/** For all connections, since each read is handled at once. */
const received = Buffer.allocUnsafeSlow(1 << 16);

/** QEMU's reason for a refusal, or null for a success. */
export function refusalOf(reply: Reply): string | null {
  return reply.error ? String(reply.error.desc).slice(0, MAX_ERROR_CHARACTERS) : null;
}

/** One connection to a QMP socket. Commands go out at once, without waiting for earlier replies. */
export class Qmp {
  readonly socket: Socket;
  /** Nothing is sent before this, so a frozen QEMU finds no stale command to run when it continues. */
  readonly greeted: Promise<unknown>;
  /** Set while an answer is overdue. Its callers have been told, but the connection still waits for it. */
  stalled: Failure | null = null;
  failure: Failure | null = null;
  onRecovered = (): void => {};

  private readonly expected: Expected[] = [];
  /** Commands that are sent together share a write, so that QEMU is woken less often. */
  private unsent: Expected[] = [];
  private negotiated = false;
  private unread = "";
  private timer: NodeJS.Timeout | undefined;
  private deletion?: { path: string; resolve(isAnnounced: boolean): void };

  /** Rejects with the system's error. */
  static async connect(path: string, timeouts: QmpTimeouts): Promise<Qmp> {
    const qmp = new Qmp(path, timeouts);
    await once(qmp.socket, "connect");
    return qmp;
  }

  private constructor(
    private readonly path: string,
    private readonly timeouts: QmpTimeouts,
  ) {
    this.greeted = new Promise((resolve, reject) => {
      this.expect({ command: null, options: { timeoutMs: timeouts.greetingMs }, resolve, reject });
    });
    this.greeted.catch(() => {});
    // `onread` goes around Node's streams. QEMU escapes whatever is not ASCII, so no character spans two reads.
    const callback = (length: number): boolean => {
      this.read(received.toString("utf8", 0, length));
      return true;
    };
    this.socket = connect({ path, onread: { buffer: received, callback } });
    this.socket.on("error", () => this.close()).on("close", () => this.close());
  }

  /** Rejects only when no reply comes. */
  send(execute: string, args?: object, options: SendOptions = {}): Promise<Reply> {
    return new Promise((resolve, reject) => {
      const failure = this.failure ?? this.stalled;
      if (failure) return reject(failure);
      if (this.unsent.length === 0) void Promise.resolve().then(() => this.flush());
      this.unsent.push({ command: { execute, arguments: args }, options, resolve, reject });
    });
  }

  /** Undefined when the object or the property does not exist. */
  async property(path: string, property: string, options?: SendOptions): Promise<unknown> {
    return (await this.send("qom-get", { path, property }, options)).return;
  }

  /** Such as `running` or `inmigrate`. Empty if QEMU does not say. */
  async runState(): Promise<string> {
    return ((await this.send("query-status")).return as { status?: string } | undefined)?.status ?? "";
  }

  /** For one device at a time. False if the connection ends before QEMU announces that it is gone. */
  whenDeleted(path: string): Promise<boolean> {
    return new Promise((resolve) => (this.deletion = { path, resolve }));
  }

  close(failure?: Failure): void {
    if (this.failure) return;
    this.failure = failure ?? new Failure("vm_unresponsive", `the connection to ${this.path} was closed`);
    clearTimeout(this.timer);
    this.socket.destroy();
    for (const { reject } of [...this.expected.splice(0), ...this.unsent.splice(0)]) reject(this.failure);
    this.deletion?.resolve(false);
  }

  private flush(): void {
    if (this.failure) return;
    const { unsent } = this;
    const inOrder = [...unsent.filter(({ options }) => !options.last), ...unsent.filter(({ options }) => options.last)];
    if (!this.negotiated) {
      const command = { execute: "qmp_capabilities", id: ++lastId };
      inOrder.unshift({ command, options: {}, resolve() {}, reject() {} });
    }
    this.negotiated = true;
    this.unsent = [];
    for (const expected of inOrder) this.expect(expected);
    try {
      for (const { text, fd } of writesFor(inOrder)) {
        if (fd === undefined) this.socket.write(text);
        else writeWithFds(this.socket, Buffer.from(text), [fd]);
      }
    } catch {
      this.close();
    }
  }

  private expect(expected: Expected): void {
    if (this.expected.push(expected) === 1) this.timeOldest();
  }

  private timeOldest(): void {
    clearTimeout(this.timer);
    const [oldest] = this.expected;
    if (!oldest) return;
    const { timeoutMs = this.timeouts.replyMs } = oldest.options;
    // The immediate lets an answer be read first when it was this process that ran late.
    const stallIfOldest = (): unknown => this.expected[0] === oldest && this.stall(oldest, timeoutMs);
    this.timer = setTimeout(() => setImmediate(stallIfOldest), timeoutMs);
  }

  private stall({ command }: Expected, timeoutMs: number): void {
    const fix = this.timeouts.isShared ? "" : " (give vhotplug its own -qmp)";
    const cause = command ? "" : `; it is frozen, or another client holds the socket${fix}`;
    const message = `QEMU did not answer on ${this.path} in ${timeoutMs / 1000} s${cause}`;
    this.stalled = new Failure("vm_unresponsive", message);
    for (const { reject } of this.expected) reject(this.stalled);
  }

  private read(text: string): void {
    const lines = text.split("\n");
    lines[0] = this.unread + lines[0];
    this.unread = lines.pop() as string;
    for (const line of lines)
      if (!this.failure && line.trim() !== "") this.dispatch(parseJson(line) as Message | null | undefined);
    if (this.unread.length > MAX_MESSAGE_CHARACTERS) {
      this.close(new Failure("vm_refused", `${this.path} sent a message of over ${MAX_MESSAGE_CHARACTERS >> 20} MiB`));
    }
  }

  private dispatch(message: Message | null | undefined): void {
    const [oldest] = this.expected;
    if (!message || typeof message !== "object") {
      const option = `-qmp unix:${this.path},server=on,wait=off`;
      this.close(new Failure("vm_refused", `${this.path} does not speak QMP; start QEMU with ${option}`));
    } else if (message.event !== undefined) {
      if (message.event === "DEVICE_DELETED" && message.data?.path === this.deletion?.path)
        this.deletion?.resolve(true);
    } else if (oldest && answers(message, oldest)) {
      this.expected.shift();
      this.timeOldest();
      oldest.resolve(message);
      if (this.stalled && this.expected.length === 0) {
        this.stalled = null;
        this.onRecovered();
      }
    }
  }
}

/** QEMU keeps only the descriptor that it got last, until a command takes it. So no write carries two. */
function writesFor(commands: readonly Expected[]): { text: string; fd?: number }[] {
  let write: { text: string; fd?: number } = { text: "" };
  const writes = [write];
  for (const { command, options } of commands) {
    if (options.fd !== undefined && write.fd !== undefined) {
      write = { text: "" };
      writes.push(write);
    }
    write.text += `${JSON.stringify(command)}\n`;
    write.fd ??= options.fd;
  }
  return writes;
}

function answers(message: Message, { command }: Expected): boolean {
  return command ? message.id === command.id : message.QMP !== undefined;
}
