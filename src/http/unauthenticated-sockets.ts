import type { Duplex } from "node:stream";

export const MAX_UNAUTHENTICATED = 64;
const TIMEOUT_MS = 10_000;

/** Connections that have shown no token. At the limit the oldest is closed, so idle ones cannot lock anybody out. */
export class UnauthenticatedSockets {
  private readonly deadlines = new Map<Duplex, NodeJS.Timeout>();

  add(socket: Duplex): void {
    const [oldest] = this.deadlines.keys();
    if (oldest !== undefined && this.deadlines.size >= MAX_UNAUTHENTICATED) this.drop(oldest);
    this.deadlines.set(
      socket,
      setTimeout(() => this.drop(socket), TIMEOUT_MS),
    );
    socket.on("close", () => this.forget(socket));
  }

  forget(socket: Duplex): void {
    clearTimeout(this.deadlines.get(socket));
    this.deadlines.delete(socket);
  }

  dropAll(): void {
    for (const socket of this.deadlines.keys()) this.drop(socket);
  }

  private drop(socket: Duplex): void {
    this.forget(socket);
    socket.destroy();
  }
}
