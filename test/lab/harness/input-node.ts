/** The node of an entry in /proc/bus/input/devices. Waits for its USB driver's probe, during which keys are dropped. */
export async function readyInputNode(shell: { run(script: string): Promise<string> }, entry = "") {
  const usbDevice = entry.match(/Sysfs=(\S+)\/\d+-[\d.]+:\d+\.\d+\//)?.[1];
  // This read takes the lock that the probe holds.
  if (usbDevice) await shell.run(`cat /sys${usbDevice}/bConfigurationValue`);
  return entry.match(/\bevent\d+/)?.[0];
}
