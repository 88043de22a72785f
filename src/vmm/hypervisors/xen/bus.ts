import type { Device } from "../../../model/device.ts";
import type { Attachment, AttachOptions } from "../../backend.ts";
import type { GuestPorts } from "../../shared/guest-ports.ts";
import type { Domain } from "./domain.ts";

/** A host device in a domain. */
export interface Entry extends Pick<Attachment, "caveat" | "pending" | "writable"> {
  /** Says where it is in the domain and what it is on the host, so that it cannot come to mean another entry. */
  handle: string;
  /** A sysfs name, or a disk's node. */
  source: string;
  /** The link by which we named it, which tells that it is ours even after a host reboot. */
  link?: string;
  /** The highest speed of its USB port, in Mbit/s. */
  fastest?: number;
  /** Xen still lists it, but the guest does not have it. */
  lost?: boolean;
  /** `dead` means that the device was unplugged. `placed` is the device that we put there, if we did. */
  remove(known: { dead: boolean; placed: Device | undefined }): Promise<void>;
}

/** How one kind of device gets into a domain. */
export interface Bus<D extends Device = Device> {
  entries(domain: Domain): Promise<Entry[]>;
  sourceOf(device: D): string;
  /** Finds a place for the device. Nothing is attached yet, so that the handle can be journalled first. */
  plan(
    domain: Domain,
    device: D,
    options: AttachOptions & { vm: string; guestPorts: GuestPorts },
  ): Promise<{ handle: string; attach(): Promise<void> }>;
}
