/** Without the characters that look alike, and without vowels, so that no code is a word. */
const ALPHABET = "34679cdfghjkmnpqrtvwx";

export const CHALLENGE_LENGTH = 5;

/** A code to be read from the screen and typed back, which a device that only types cannot do. */
export function newChallenge(): string {
  const numbers = crypto.getRandomValues(new Uint32Array(CHALLENGE_LENGTH));
  return Array.from(numbers, (number) => ALPHABET[number % ALPHABET.length]).join("");
}

export function meetsChallenge(typed: string, challenge: string): boolean {
  return typed.trim().toLowerCase() === challenge;
}
