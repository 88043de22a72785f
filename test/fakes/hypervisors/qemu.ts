// A QMP peer that behaves as QEMU does where the back end can tell: one client at a time, descriptors, hot-plug.
import { once } from "node:events";
import { closeSync, mkdirSync } from "node:fs";
import { createServer } from "node:net";
import { dirname } from "node:path";
import { libcFunction } from "../../../src/linux/libc.ts";
import { watchReadable } from "../../../src/linux/poll.ts";
import { fdOf } from "../../../src/linux/sockets/fd-passing.ts";
import { receive } from "../../support/unix-socket.ts";
import { QmpError, ScriptedMachine } from "./qemu-machine.ts";

const dup = libcFunction("int dup(int)");

export class ScriptedQemu {
  /** Every command so far, as `{ execute, arguments }`. */
  commands = [];
  /** Replaces commands: `(args, usual) => result`. */
  overrides = {};
  /** The first is being served; the rest wait for a greeting. */
  clients = [];
  machine;
  #server;
  #frozen = false;

  constructor(path, hardware = {}) {
    this.path = path;
    this.hardware = hardware;
  }

  async start() {
    mkdirSync(dirname(this.path), { recursive: true });
    this.machine = new ScriptedMachine(this.hardware, (event, data) => this.send({ event, data }));
    this.#server = createServer({ pauseOnConnect: true }, (socket) => this.#accept(socket)).listen(this.path);
    await once(this.#server, "listening");
    return this;
  }

  stop() {
    this.#frozen = false;
    this.#server?.close();
    for (const client of this.clients.splice(0)) client.close();
    this.machine?.close();
  }

  freeze() {
    this.#frozen = true;
  }

  thaw() {
    this.#frozen = false;
    this.#serve();
  }

  /** To the client that is being served. Text goes out as it is. */
  send(message) {
    const [client] = this.clients;
    if (!client?.greeted) return;
    client.socket.write(typeof message === "string" ? message : `${JSON.stringify(message)}\r\n`);
  }

  sent(command) {
    return this.commands.filter(({ execute }) => execute === command).map((message) => message.arguments);
  }

  #accept(socket) {
    const client = { socket, unread: "", fds: [], greeted: false, negotiated: false, ended: false };
    // Node would drop the descriptors, so reading goes through a copy of the socket.
    const copy = dup(fdOf(socket.on("error", () => {})));
    const watch = watchReadable(copy, () => {
      const { text, fds } = receiveOrEnd(copy);
      client.unread += text;
      client.fds.push(...fds);
      client.ended = text === "";
      if (client.ended) watch.close();
      this.#serve();
    });
    client.close = () => {
      watch.close();
      socket.destroy();
      for (const fd of [copy, ...client.fds]) closeSync(fd);
    };
    this.clients.push(client);
    this.#serve();
  }

  #serve() {
    while (!this.#frozen && this.clients.length > 0) {
      const [client] = this.clients;
      const end = client.unread.indexOf("\n");
      if (client.ended) {
        this.clients.shift().close();
      } else if (!client.greeted) {
        client.greeted = true;
        this.send(this.hardware.greeting ?? { QMP: { version: {}, capabilities: ["oob"] } });
      } else if (client.reply) {
        // A step of its own, so that a freeze inside a command holds the reply back.
        this.send(client.reply);
        client.reply = null;
      } else if (end >= 0) {
        const message = JSON.parse(client.unread.slice(0, end));
        client.unread = client.unread.slice(end + 1);
        client.reply = { ...this.#answer(client, message), id: message.id };
      } else {
        return;
      }
    }
  }

  #answer(client, { execute, arguments: args = {} }) {
    this.commands.push({ execute, arguments: args });
    try {
      if (execute === "qmp_capabilities") client.negotiated = true;
      if (!client.negotiated) throw new QmpError("Expecting capabilities negotiation", "CommandNotFound");
      const fd = execute === "add-fd" ? client.fds.shift() : undefined;
      const usual = () => this.machine.execute(execute, args, fd);
      return { return: (this.overrides[execute] ? this.overrides[execute](args, usual) : usual()) ?? {} };
    } catch (error) {
      if (!(error instanceof QmpError)) throw error;
      return { error: { class: error.errorClass, desc: error.message } };
    }
  }
}

function receiveOrEnd(fd) {
  try {
    return receive(fd);
  } catch {
    return { text: "", fds: [] };
  }
}
