/** The letters in a guest's disk name: 0 is "a", 25 is "z" and 26 is "aa". */
export function diskLetters(index: number): string {
  const last = String.fromCharCode(97 + (index % 26));
  return index < 26 ? last : diskLetters(Math.floor(index / 26) - 1) + last;
}
