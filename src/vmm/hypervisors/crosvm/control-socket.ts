import { open } from "node:fs/promises";
import { errnoOf, Failure, messageOf } from "../../../common/failure.ts";
import { hex, parseJson } from "../../../common/text.ts";
import { noAnswer } from "../../shared/failures.ts";
import type { VmmWatch } from "../../shared/vmm-watch.ts";
import { type Commands, type Options, PORT_COUNT, USB_ERRORS, type UsbCommand, type UsbReply } from "./commands.ts";
import { exchange } from "./seqpacket.ts";

const ALL_PORTS = Array.from({ length: PORT_COUNT }, (_, index) => index + 1);

/** This crosvm's messages are not the ones known here. */
export class UnknownProtocol extends Error {
  /** `ignored` means that crosvm did not parse the request, and so did nothing. */
  constructor(readonly ignored: boolean) {
    super(ignored ? "it ignored a request" : "it gave a reply of an unknown form");
  }
}

/** The JSON messages of crosvm's `vm_control` crate. */
export class ControlSocket implements Commands {
  readonly lastListedPort = PORT_COUNT;

  constructor(
    private readonly vmName: string,
    private readonly watch: VmmWatch,
    private readonly options: Options,
  ) {}

  async usb(command: UsbCommand): Promise<UsbReply> {
    const send = async (message: object, fds?: number[]): Promise<UsbReply> =>
      usbReplyOf(await this.request({ UsbCommand: message }, this.options.commandTimeoutMs, fds));
    if (command.action === "list") return send({ ListDevice: { ports: ALL_PORTS } });
    if (command.action === "detach") return send({ DetachDevice: { port: command.port } });
    const file = await open(command.node, "r+").catch((error: unknown) => {
      throw new Failure("vm_refused", `failed to open device ${command.node}: ${errnoOf(error)}`);
    });
    try {
      // `file` is an index into the descriptors that travel with the message.
      return await send({ AttachDevice: { file: 0 } }, [file.fd]);
    } finally {
      // Not awaited, since a refused attach must be undone at once.
      file.close().catch(() => {});
    }
  }

  async vfio(action: "add" | "remove", path: string): Promise<boolean> {
    const add = action === "add";
    const message = { HotPlugVfioCommand: { device: { device_type: "EndPoint", path, hp_interrupt: add }, add } };
    const reply = await this.request(message, this.options.cardTimeoutMs);
    if (reply === "Ok") return true;
    if ((field(reply, "Err") ?? field(reply, "ErrString")) !== undefined) return false;
    throw new UnknownProtocol(false);
  }

  async listCards(): Promise<string[] | null> {
    try {
      const paths = field(await this.request("ListVfioDevices", this.options.commandTimeoutMs), "VfioDevicePaths");
      if (Array.isArray(paths) && paths.every((path) => typeof path === "string")) return paths;
    } catch (error) {
      if (error instanceof UnknownProtocol && error.ignored) return null;
      throw error;
    }
    throw new UnknownProtocol(false);
  }

  private async request(message: unknown, timeoutMs: number, fds: number[] = []): Promise<unknown> {
    const reply = await exchange(this.watch.socket, JSON.stringify(message), fds, timeoutMs).catch((error: unknown) => {
      if (errnoOf(error) !== "ECONNRESET" && errnoOf(error) !== "EPIPE") throw this.watch.connectFailure(error);
      throw new Failure("vm_down", `${this.vmName} has stopped: ${messageOf(error)}`);
    });
    if (reply === null) throw noAnswer(this.vmName, timeoutMs);
    const value = parseJson(reply);
    if (value === undefined) throw new UnknownProtocol(reply === "");
    return value;
  }
}

function usbReplyOf(reply: unknown): UsbReply {
  const error = USB_ERRORS[Number(field(reply, "Err"))];
  if (error) return error;
  const result = field(reply, "UsbResponse");
  if (typeof result === "string") return { kind: "refused", reason: result.replace(/\B[A-Z]/g, "_$&").toLowerCase() };
  const port = field(field(result, "Ok"), "port");
  if (typeof port === "number") return { kind: "ok", port };
  const devices = field(result, "Devices");
  if (!Array.isArray(devices)) throw new UnknownProtocol(false);
  // An empty port is listed as port 0.
  return { kind: "listing", listing: new Map(devices.map(listedPort).filter(([port]) => port !== 0)) };
}

function listedPort(entry: unknown): [port: number, model: string] {
  const [port, vendor, product] = ["port", "vendor_id", "product_id"].map((name) => field(entry, name));
  if (typeof port !== "number" || typeof vendor !== "number" || typeof product !== "number") {
    throw new UnknownProtocol(false);
  }
  return [port, `${hex(vendor, 4)}:${hex(product, 4)}`];
}

function field(value: unknown, name: string): unknown {
  return typeof value === "object" && value !== null ? (value as Record<string, unknown>)[name] : undefined;
}
