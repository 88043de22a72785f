// Stands in for virsh and its watcher, with the words that libvirt 11.3 uses.
import { readFileSync } from "node:fs";

const UNREACHABLE = "error: failed to connect to the hypervisor\nerror: Failed to connect socket: No such file\n";

export class ScriptedLibvirt {
  domains = [];
  /** The commands of each virsh run, as lists of words. */
  runs = [];
  listeners = new Set();
  /** "up", "down" or "frozen". */
  daemon = "up";
  #ids = 0;

  /** `definition` is device XML that the domain has whenever it runs. */
  define(name, definition = []) {
    const uuid = `00000000-0000-4000-8000-${String(this.domains.length).padStart(12, "0")}`;
    const domain = { name, uuid, id: null, definition, devices: [], control: "ok", refusal: null, letsGo: true };
    domain.qmp = [];
    this.domains.push(domain);
    return domain;
  }

  start(domain) {
    Object.assign(domain, { id: ++this.#ids, devices: [...domain.definition] });
    this.announce(domain, "lifecycle", "Started Booted");
    return domain;
  }

  stop(domain) {
    Object.assign(domain, { id: null, devices: [] });
    this.announce(domain, "lifecycle", "Stopped Destroyed");
  }

  remove(domain, alias) {
    domain.devices = domain.devices.filter((xml) => !xml.includes(`name='${alias}'`));
    this.announce(domain, "device-removed", alias);
  }

  announce({ name }, event, detail) {
    for (const listener of this.listeners) listener.line(`event '${event}' for domain '${name}': ${detail}`);
  }

  follow = (_program, _args, _log, listener) => {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  };

  run = async (_program, args) => {
    const commands = args
      .at(-1)
      .match(/(?:\\.|[^;\\])+/gs)
      .map((command) => command.match(/(?:\\.|[^ \\])+/gs).map((word) => word.replace(/\\(.)/gs, "$1")));
    this.runs.push(commands);
    const result = { exitCode: 0, timedOut: false, stdout: "", stderr: "" };
    if (this.daemon === "frozen") return { ...result, exitCode: null, timedOut: true };
    if (this.daemon === "down") return { ...result, exitCode: 1, stderr: UNREACHABLE.repeat(commands.length) };
    for (const [command, ...words] of commands) {
      try {
        result.stdout += this.#execute(command, Object.fromEntries(words.map((word) => word.slice(2).split(/=(.*)/s))));
        result.exitCode = 0;
      } catch (error) {
        result.stderr += `error: ${error.message}\n`;
        result.exitCode = 1;
      }
    }
    return result;
  };

  #execute(command, options) {
    const running = this.domains.filter(({ id }) => id !== null);
    if (command === "list") return running.map(({ uuid, name }) => `${uuid} ${name}\n`).join("");
    const by = (key) => this.domains.find((domain) => String(domain[key]) === options.domain);
    const domain = by("id") ?? by("uuid") ?? by("name");
    if (!domain || domain.hidden) throw new Error(`failed to get domain '${options.domain}'`);
    if (command === "dumpxml") {
      const id = domain.id === null ? "" : ` id='${domain.id}'`;
      const devices = domain.id === null ? domain.definition : domain.devices;
      return `<domain type='kvm'${id}>\n  <devices>\n${devices.join("\n")}\n  </devices>\n</domain>\n`;
    }
    if (domain.id === null) throw new Error("Requested operation is not valid: domain is not running");
    if (command === "domcontrol") return `${domain.control}\n`;
    if (command === "domstate") return "running (booted)\n";
    if (command === "qemu-monitor-command") {
      domain.qmp.push(JSON.parse(options.cmd));
      return "";
    }
    if (!("live" in options) || "config" in options) throw new Error("this would change the saved definition");
    if (domain.refusal) throw new Error(`Failed to attach device from a file\nerror: ${domain.refusal}`);
    if (command === "attach-device") domain.devices.push(readFileSync(options.file, "utf8"));
    else if (!domain.devices.some((xml) => xml.includes(`name='${options.alias}'`))) {
      throw new Error(`internal error: no device found with alias ${options.alias}`);
    } else if (domain.letsGo) this.remove(domain, options.alias);
    return "";
  }
}
