/** What udev makes of a device's string. */
export function asUdevName(text: string): string | null {
  const words = text.split(/[ \t\r\n]+/).filter(Boolean);
  return words.join("_").replace(/[^\w#+\-.:=@\u0080-\uffff]/g, "_") || null;
}

/** udev discards a serial number with a comma or anything but printable ASCII. */
export function asUdevSerial(text: string | null): string | null {
  return text === null || /[^ -\u007f]|,/.test(text) ? null : asUdevName(text);
}
