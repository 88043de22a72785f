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

const encode = (text: string): Uint8Array<ArrayBuffer> => Uint8Array.from(new TextEncoder().encode(text));

function keyFrom(text: string): ReturnType<typeof crypto.subtle.importKey> {
  return crypto.subtle.importKey("raw", encode(text), CIPHER, false, ["encrypt", "decrypt"]);
}

/** For the page that sent `nonce`, which thereby knows that the daemon has the port now. */
export async function encryptLink(link: Link, key: string, nonce: string): Promise<number[]> {
  const how = { name: CIPHER, iv: crypto.getRandomValues(new Uint8Array(IV_BYTES)), additionalData: encode(nonce) };
  const encrypted = await crypto.subtle.encrypt(how, await keyFrom(key), encode(JSON.stringify(link)));
  return [...how.iv, ...new Uint8Array(encrypted)];
}

/** Rejects unless `bytes` were made with this key, for this nonce. */
export async function decryptLink(bytes: number[], key: string, nonce: string): Promise<Link> {
  const how = { name: CIPHER, iv: Uint8Array.from(bytes.slice(0, IV_BYTES)), additionalData: encode(nonce) };
  const decrypted = await crypto.subtle.decrypt(how, await keyFrom(key), Uint8Array.from(bytes.slice(IV_BYTES)));
  return JSON.parse(new TextDecoder().decode(decrypted)) as Link;
}
