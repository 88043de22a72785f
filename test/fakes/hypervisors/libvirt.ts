// Stands in for libvirtd on a Unix socket, with the numbers and words of libvirt 11.3.
import { createServer } from "node:net";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { encode, QEMU_PROGRAM, REMOTE_PROGRAM, Reader } from "../../../src/vmm/hypervisors/libvirt/rpc.ts";
import { scratchFolder } from "../device-files.ts";

const NAMES = {
  1: "open",
  14: "xml",
  66: "authList",
  70: "authPolkit",
  157: "version",
  160: "attach",
  212: "state",
  229: "control",
  273: "list",
  316: "subscribe",
  392: "detach",
};
/** The id to subscribe to, and the procedure. */
const EVENTS = { lifecycle: [0, 318], reboot: [1, 319], "device-removed": [15, 333], "device-added": [19, 354] };
const MAX_CLIENT_REQUESTS = 5;

const fail = (code, message) => Object.assign(new Error(message), { code });
const refOf = ({ name, uuid, id }) => ({ name, uuid, id: id ?? -1 });

export class ScriptedLibvirt {
  domains = [];
  /** The name of each call that was taken up. */
  calls = [];
  clients = new Set();
  version = 11_003_000;
  needsPolkit = false;
  socket;
  uri;
  #server;
  #ids = 0;

  constructor(socket = join(scratchFolder(), "libvirt-sock")) {
    this.socket = socket;
    this.uri = `qemu:///system?socket=${socket}`;
    this.up();
    onTestFinished(() => this.down());
  }

  up() {
    this.#server = createServer((socket) => this.#serve(socket)).listen(this.socket);
  }

  /** Domains keep running. */
  down() {
    this.#server.close();
    for (const { socket } of this.clients) socket.destroy();
  }

  /** `definition` is device XML that the domain has whenever it runs. */
  define(name, definition = []) {
    const uuid = `00000000-0000-4000-8000-${String(this.domains.length).padStart(12, "0")}`;
    const domain = { name, uuid, id: null, definition, devices: [], refusal: null, letsGo: true, qmp: [] };
    // What it is doing and for how many milliseconds, and its state with the reason.
    Object.assign(domain, { control: [0, 0], state: [1, 1] });
    this.domains.push(domain);
    this.announce(domain, "lifecycle");
    return domain;
  }

  start(domain) {
    Object.assign(domain, { id: ++this.#ids, devices: [...domain.definition] });
    this.announce(domain, "lifecycle");
    return domain;
  }

  stop(domain) {
    Object.assign(domain, { id: null, devices: [] });
    this.announce(domain, "lifecycle");
  }

  /** Its changes get no answer until the returned function is called. */
  freeze(domain) {
    let thaw: () => void;
    domain.thawed = new Promise((resolve) => {
      thaw = resolve;
    });
    return thaw;
  }

  remove(domain, alias) {
    domain.devices = domain.devices.filter((xml) => !xml.includes(`name='${alias}'`));
    this.announce(domain, "device-removed");
  }

  announce(domain, event) {
    const [id, procedure] = EVENTS[event];
    for (const { socket, events } of this.clients) {
      if (events.has(id)) send(socket, [REMOTE_PROGRAM, 1, procedure, 2, 0, 0], [id, refOf(domain)]);
    }
  }

  #serve(socket) {
    const client = { socket, events: new Set(), isAllowed: !this.needsPolkit };
    let [input, busy] = [Buffer.alloc(0), 0];
    const next = () => {
      while (busy < MAX_CLIENT_REQUESTS && input.length >= 4 && input.length >= input.readInt32BE()) {
        const message = new Reader(input.subarray(4, input.readInt32BE()));
        input = input.subarray(input.readInt32BE());
        const [program, , procedure, , serial] = Array.from({ length: 6 }, () => message.int());
        const reply = (status, body) => {
          send(socket, [program, 1, procedure, 1, serial, status], body);
          busy--;
          next();
        };
        busy++;
        this.#execute(program === QEMU_PROGRAM ? "monitor" : NAMES[procedure], message, client).then(
          (body) => reply(0, body),
          (error) => reply(1, [error.code, 10, 1, error.message]),
        );
      }
    };
    this.clients.add(client);
    socket.on("error", () => {}).on("close", () => this.clients.delete(client));
    socket.on("data", (chunk) => {
      input = Buffer.concat([input, chunk]);
      next();
    });
  }

  async #execute(call, args, client) {
    this.calls.push(call);
    if (call === "authList") return [1, client.isAllowed ? 0 : 2];
    if (call === "authPolkit") client.isAllowed = true;
    if (!client.isAllowed) throw fail(45, "authentication required");
    if (call === "subscribe") client.events.add(args.int());
    if (["open", "authPolkit", "subscribe"].includes(call)) return [1];
    if (call === "version") return [0, this.version];
    if (call === "list") {
      const [, onlyRunning] = [args.int(), args.int()];
      const listed = this.domains.filter(({ id }) => id !== null || !onlyRunning);
      return [listed.length, ...listed.map(refOf), listed.length];
    }

    const { uuid } = args.domain();
    const domain = this.domains.find((one) => one.uuid === uuid);
    if (!domain) throw fail(42, "Domain not found");
    if (domain.hidden) throw fail(88, "access denied");
    if (call === "xml") {
      const isLive = domain.id !== null && args.int() === 0;
      const name = domain.name.replace(/[<&]/g, (character) => `&#${character.charCodeAt(0)};`);
      const devices = (isLive ? domain.devices : domain.definition).join("\n");
      const body = `<name>${name}</name><uuid>${uuid}</uuid><devices>${devices}</devices>`;
      return [`<domain type='kvm'${isLive ? ` id='${domain.id}'` : ""}>${body}</domain>`];
    }
    if (domain.id === null) throw fail(55, "Requested operation is not valid: domain is not running");
    if (call === "control") return [domain.control[0], 0, 0, domain.control[1]];
    if (call === "state") return domain.state;

    const [text, flags] = [args.string(), args.int()];
    await domain.thawed;
    if (call === "monitor") {
      domain.qmp.push(JSON.parse(text));
      return ['{"return":{}}'];
    }
    if (flags !== 1) throw fail(1, "this would change the saved definition");
    if (domain.refusal) throw fail(1, domain.refusal);
    if (call === "attach") {
      domain.devices.push(text);
      this.announce(domain, "device-added");
    } else if (!domain.devices.some((xml) => xml.includes(`name='${text}'`))) {
      throw fail(1, `internal error: no device found with alias ${text}`);
    } else if (domain.letsGo) this.remove(domain, text);
    return [];
  }
}

function send(socket, header, body) {
  const message = encode(0, ...header, ...body);
  message.writeInt32BE(message.length);
  socket.write(message);
}
