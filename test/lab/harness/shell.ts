/** A shell script, or a program and its arguments. */
export type Command = string | string[];

export interface ExecResult {
  /** As a shell reports it: 128 plus the signal's number after a signal. */
  code: number;
  stdout: string;
  stderr: string;
}

export function quote(word: string): string {
  return `'${word.replaceAll("'", "'\\''")}'`;
}

/** A command that prints exactly these bytes, in one write. */
export function printBytes(bytes: Iterable<number>): string {
  const escapes = [...bytes].map((byte) => `\\${byte.toString(8)}`);
  return `printf '${escapes.join("")}'`;
}

export function stdoutOrThrow(command: Command, result: ExecResult): string {
  if (result.code === 0) return result.stdout.trimEnd();
  throw new Error(`Exit ${result.code} from: ${[command].flat().join(" ")}\n${result.stdout}${result.stderr}`);
}
