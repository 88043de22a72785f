// Once the daemon lets go of the console's port, another user can serve scripts there, which read what the page has
// stored and can stay in the browser. So each time the console starts, it takes a new token and a new host name, which
// is a new origin. An open page learns them with a key that it keeps only in memory and never sends.
import { hex } from "../common/text.ts";

export interface Link {
  /** Ends in `.localhost`, which browsers resolve by themselves. */
  host: string;
  token: string;
}

const CIPHER = "AES-GCM";
const IV_BYTES = 12;

/** In hex. */
export function randomText(bytes: number): string {
  return Array.from(crypto.getRandomValues(new Uint8Array(bytes)), (byte) => hex(byte, 2)).join("");
}

export const newKey = (): string => randomText(16);

const encode = (text: string): Uint8Array<ArrayBuffer> => Uint8Array.from(new TextEncoder().encode(text));

/** For the page that sent `nonce`, which thereby knows that the daemon has the port now. */
export async function encryptLink(link: Link, key: string, nonce: string): Promise<number[]> {
  const iv = crypto.getRandomValues(new Uint8Array(IV_BYTES));
  return [...iv, ...(await run("encrypt", key, iv, nonce, encode(JSON.stringify(link))))];
}

/** Rejects unless `bytes` were made with this key, for this nonce. */
export async function decryptLink(bytes: number[], key: string, nonce: string): Promise<Link> {
  const [iv, data] = [Uint8Array.from(bytes.slice(0, IV_BYTES)), Uint8Array.from(bytes.slice(IV_BYTES))];
  return JSON.parse(new TextDecoder().decode(await run("decrypt", key, iv, nonce, data))) as Link;
}

async function run(
  way: "encrypt" | "decrypt",
  key: string,
  iv: Uint8Array<ArrayBuffer>,
  nonce: string,
  data: Uint8Array<ArrayBuffer>,
): Promise<Uint8Array> {
  const imported = await crypto.subtle.importKey("raw", encode(key), CIPHER, false, [way]);
  return new Uint8Array(await crypto.subtle[way]({ name: CIPHER, iv, additionalData: encode(nonce) }, imported, data));
}
