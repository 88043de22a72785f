/** Takes whole sentences. The sink escapes them, so they may quote a device or a client. */
export interface Log {
  debug(message: string): void;
  info(message: string): void;
  warn(message: string): void;
  error(message: string): void;
}
