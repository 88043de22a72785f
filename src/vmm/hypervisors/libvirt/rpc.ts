// libvirt's wire protocol: messages in XDR over a Unix socket, as its src/rpc/virnetprotocol.x describes them.
import { createConnection, type Socket } from "node:net";
import { Failure, messageOf } from "../../../common/failure.ts";

export const REMOTE_PROGRAM = 0x20008086;
export const QEMU_PROGRAM = 0x20008087;
const HEADER_BYTES = 28;
const MAX_BYTES = 32 * 2 ** 20 + 4;
const CALL = 0;
const REPLY = 1;

/** How the protocol names a domain. libvirt goes by the UUID alone. The id is -1 while it is off. */
export interface DomainRef {
  name: string;
  uuid: string;
  id: number;
}

export type Argument = number | string | DomainRef;

/** libvirt's answer that a call has failed. `code` is a `virErrorNumber`. */
export class LibvirtError extends Error {
  constructor(
    readonly code: number,
    message: string,
  ) {
    super(message);
  }
}

export function encode(...values: Argument[]): Buffer {
  const parts = values.flatMap((value) => {
    if (typeof value === "object")
      return [encode(value.name), Buffer.from(value.uuid.replaceAll("-", ""), "hex"), encode(value.id)];
    const length = typeof value === "string" ? Buffer.byteLength(value) : 0;
    const bytes = Buffer.alloc(4 + padded(length));
    bytes.writeInt32BE(typeof value === "string" ? length : value);
    if (typeof value === "string") bytes.write(value, 4);
    return bytes;
  });
  return Buffer.concat(parts);
}

function padded(length: number): number {
  return Math.ceil(length / 4) * 4;
}

/** Reads the fields of one message in their order. */
export class Reader {
  private offset = 0;

  constructor(private readonly bytes: Buffer) {}

  int(): number {
    return this.take(4).readInt32BE();
  }

  long(): number {
    return Number(this.take(8).readBigUInt64BE());
  }

  string(): string {
    return this.take(this.int()).toString();
  }

  domain(): DomainRef {
    const [name, digits, id] = [this.string(), this.take(16).toString("hex"), this.int()];
    return { name, uuid: digits.replace(/(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-"), id };
  }

  private take(length: number): Buffer {
    const start = this.offset;
    this.offset += padded(length);
    if (length < 0 || this.offset > this.bytes.length) throw new Error("a message from libvirt is cut short");
    return this.bytes.subarray(start, start + length);
  }
}

/** One socket. Answers come in any order, and no call has a timeout here. */
export class Channel {
  /** Resolves when the socket has closed, for any reason. */
  readonly closed: Promise<void>;
  private readonly socket: Socket;
  private readonly calls = new Map<number, { resolve(reply: Reader): void; reject(error: Error): void }>();
  private serial = 0;
  private input: Buffer = Buffer.alloc(0);
  private cause = "it has closed the connection";

  constructor(
    path: string,
    private readonly onEvent: (procedure: number, message: Reader) => void,
  ) {
    this.socket = createConnection(path).on("data", (chunk: Buffer) => this.receive(chunk));
    this.socket.on("error", (error) => {
      this.cause = messageOf(error);
    });
    this.closed = new Promise<void>((resolve) => this.socket.on("close", () => resolve()));
    void this.closed.then(() => {
      for (const { reject } of this.calls.values()) reject(this.failure());
    });
  }

  call(procedure: number, args: Argument[] = [], program = REMOTE_PROGRAM): Promise<Reader> {
    return new Promise((resolve, reject) => {
      if (this.socket.destroyed) throw this.failure();
      const message = encode(0, program, 1, procedure, CALL, ++this.serial, 0, ...args);
      message.writeInt32BE(message.length);
      this.calls.set(this.serial, { resolve, reject });
      this.socket.write(message);
    });
  }

  close(): void {
    this.socket.destroy();
  }

  private failure(): Failure {
    return new Failure("vm_unresponsive", `libvirt does not answer: ${this.cause}`);
  }

  private receive(chunk: Buffer): void {
    this.input = Buffer.concat([this.input, chunk]);
    try {
      while (this.input.length >= 4) {
        const length = this.input.readInt32BE();
        if (length < HEADER_BYTES || length > MAX_BYTES) throw new Error("the socket is not libvirt's");
        if (this.input.length < length) return;
        const message = new Reader(this.input.subarray(12, length));
        this.input = this.input.subarray(length);
        this.dispatch(message);
      }
    } catch (error) {
      this.socket.destroy(error as Error);
    }
  }

  private dispatch(message: Reader): void {
    const [procedure, type, serial, hasFailed] = [message.int(), message.int(), message.int(), message.int()];
    const call = this.calls.get(serial);
    if (type !== REPLY) this.onEvent(procedure, message);
    else if (hasFailed) {
      const [code, , hasText] = [message.int(), message.int(), message.int()];
      call?.reject(new LibvirtError(code, hasText ? message.string() : `error ${code}`));
    } else call?.resolve(message);
    if (type === REPLY) this.calls.delete(serial);
  }
}
