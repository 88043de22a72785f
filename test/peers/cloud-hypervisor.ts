// Stands in for cloud-hypervisor's REST socket, after its OpenAPI file and device manager at ae44c2971c.
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { text } from "node:stream/consumers";

/** Those fields of DeviceConfig, DiskConfig and VmRemoveDevice that the peer knows, with their types. */
const FIELDS = {
  "vm.add-device": { id: "string", path: "string" },
  "vm.add-disk": { id: "string", path: "string", readonly: "boolean", direct: "boolean", image_type: "string" },
  "vm.remove-device": { id: "string" },
};

export class ScriptedCloudHypervisor {
  folder = mkdtempSync(join(tmpdir(), "cloud-hypervisor-"));
  socket = join(this.folder, "api.sock");
  /** A guest that does not eject leaves removals pending. */
  ejects = true;
  /** `[status, body]`, in place of every answer. */
  answer = null;
  #server;
  #thawed = Promise.resolve();
  #thaw = () => {};

  /** A null `state` is a process that has no VM yet. */
  async start({ version = "54.0.0", state = "Running", devices = [], disks = [] } = {}) {
    Object.assign(this, { version, state, config: { devices: [...devices], disks: [...disks] } });
    this.plugged = new Set(state === "Running" ? [...devices, ...disks].map(({ id }) => id) : []);
    this.#server = createServer((request, response) => this.#serve(request, response)).listen(this.socket);
    await once(this.#server, "listening");
  }

  async stop() {
    this.#server?.closeAllConnections();
    if (this.#server?.listening) await once(this.#server.close(), "close");
  }

  freeze() {
    this.#thawed = new Promise((resolve) => {
      this.#thaw = resolve;
    });
  }

  thaw() {
    this.#thaw();
  }

  eject() {
    for (const id of this.plugged) if (!this.#entry(id)) this.plugged.delete(id);
  }

  async close() {
    await this.stop();
    rmSync(this.folder, { recursive: true });
  }

  async #serve(request, response) {
    const sent = await text(request);
    await this.#thawed;
    const [status, body] = this.answer ?? this.#route(request, sent);
    response.writeHead(status).end(typeof body === "object" ? JSON.stringify(body) : body);
  }

  #route({ method, url, headers }, sent) {
    const endpoint = url.replace("/api/v1/", "");
    if (method === "GET" && endpoint === "vmm.ping") return [200, { version: this.version, pid: process.pid }];
    if (this.state === null) return this.#error(404, "VM is not created", "VmNotCreated");
    if (method === "GET" && endpoint === "vm.info") return [200, this.#info()];
    if (method !== "PUT" || !FIELDS[endpoint] || !headers["content-length"]) return [400, ["Bad Request"]];
    const body = JSON.parse(sent);
    if (Object.entries(body).some(([key, value]) => typeof value !== FIELDS[endpoint][key]))
      return [400, ["Bad field"]];
    if (endpoint === "vm.remove-device") return this.#remove(body.id);
    return this.#add(endpoint === "vm.add-disk" ? this.config.disks : this.config.devices, body);
  }

  #info() {
    const orNull = (list) => (list.length > 0 ? list : null);
    const ids = ["__serial", ...this.plugged, ...this.config.disks.map(({ id }) => `_virtio-pci-${id}`)];
    return {
      state: this.state,
      config: { devices: orNull(this.config.devices), disks: orNull(this.config.disks) },
      device_tree: this.state === "Created" ? null : Object.fromEntries(ids.map((id) => [id, { id }])),
    };
  }

  #add(list, entry) {
    if (this.#entry(entry.id) || this.plugged.has(entry.id)) return this.#error(409, "Identifier is not unique");
    if (this.config.devices.some(({ path }) => path === entry.path)) return this.#error(409, "Duplicated device path");
    list.push(entry);
    if (this.state === "Created") return [204];
    this.plugged.add(entry.id);
    return [200, { id: entry.id, bdf: "0000:00:06.0" }];
  }

  #remove(id) {
    const repeatable = this.plugged.has(id) && this.version !== "53.0.0";
    if (!this.#entry(id) && !repeatable) return this.#error(404, "No device with the given identifier");
    for (const list of ["devices", "disks"]) this.config[list] = this.config[list].filter((each) => each.id !== id);
    if (this.ejects) setTimeout(() => this.eject(), 2);
    return [204];
  }

  #entry(id) {
    return [...this.config.devices, ...this.config.disks].find((entry) => entry.id === id);
  }

  #error(status, message, name = message) {
    const release = Number.parseInt(this.version, 10);
    if (release < 47) return [500, `ApiError(${name})`];
    const precise = release > 53 || (release === 53 && this.state === null);
    return [precise ? status : 500, ["Error from API", message]];
  }
}
