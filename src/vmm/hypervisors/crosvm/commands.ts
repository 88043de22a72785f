/** What can be asked of a running crosvm. Its control socket and its program give the same answers in other words. */
export interface Commands {
  /** The highest USB port that a listing covers. */
  readonly lastListedPort: number;
  usb(command: UsbCommand): Promise<UsbReply>;
  /** False for a refusal, which crosvm never explains. */
  vfio(action: "add" | "remove", path: string): Promise<boolean>;
  /** The sysfs paths of its cards, or null if it cannot list them. Only Ghaf's fork can. */
  listCards(): Promise<string[] | null>;
}

export type UsbCommand = { action: "list" } | { action: "attach"; node: string } | { action: "detach"; port: number };

/** The model on each port in use, as `vendor:product`. */
export type Listing = Map<number, string>;

export type UsbResult = { kind: "ok"; port: number } | { kind: "refused"; reason: string };

export type UsbReply =
  | UsbResult
  | { kind: "listing"; listing: Listing }
  /** crosvm's main process waited 2 s for its USB controller, in vain. */
  | { kind: "timeout" }
  | { kind: "no_controller" };

export const DEFAULT_OPTIONS = {
  arch: process.arch,
  vfioFolder: "/dev/vfio",
  commandTimeoutMs: 10_000,
  /** Ghaf's fork waits up to 30 s for the guest's slot, and as long again for the guest to take the card. */
  cardTimeoutMs: 70_000,
  /** How long a new VM gets no USB device, and how long at least after each sign that its guest is not up. */
  usbBootWaitMs: 3_000,
  /** How long a new VM gets no card. One that comes before the guest has enabled the slot is lost for this run. */
  cardBootWaitMs: 10_000,
  /** Ghaf's fork refuses this late only when it has waited in vain for the guest. */
  lateRefusalMs: 25_000,
};

export type Options = typeof DEFAULT_OPTIONS;

export const PORT_COUNT = 16;

/** The replies that crosvm gives as error numbers: EIO and ENODEV. */
export const USB_ERRORS: Readonly<Record<number, UsbReply>> = { 5: { kind: "timeout" }, 19: { kind: "no_controller" } };
