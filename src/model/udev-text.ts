/** What udev makes of a device's string. */
export function asUdevName(text: string): string | null {
  const words = text.split(/[ \t\r\n]+/).filter(Boolean);
  return words.join("_").replace(/[^\w#+\-.:=@\u0080-\uffff]/g, "_") || null;
}

/** udev discards a serial number with a comma or anything but printable ASCII. */
export function asUdevSerial(text: string | null): string | null {
  return text === null || /[^ -\u007f]|,/.test(text) ? null : asUdevName(text);
}

/** udev writes a space as `\x20` in its _ENC properties, and as `_` in the others. */
export function decodeEscapes(text: string): string {
  return text.replace(/(?:\\x[0-9a-f]{2})+/g, (run) => Buffer.from(run.replaceAll("\\x", ""), "hex").toString());
}

/** udev lists them in another order each time, which would look like a change. */
export function sortedLinks({ DEVLINKS }: { DEVLINKS?: string }): string | undefined {
  return DEVLINKS?.split(" ").sort().join(" ");
}
