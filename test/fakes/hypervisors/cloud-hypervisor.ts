// Stands in for cloud-hypervisor's REST socket. It answers as v53.0 was seen to, and as the source says of other releases.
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

/** The host bridge and the entropy device have the first two. */
const FIRST_FREE_SLOT = 2;
const SLOTS = 32;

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
  async start({ version = "54.0.0", state = "Running", devices = [], disks = [], landlock = false } = {}) {
    Object.assign(this, { version, landlock, config: { devices: [...devices], disks: [...disks] } });
    this.shutDown();
    if (state === "Running") this.boot();
    else this.state = state;
    this.#server = createServer((request, response) => this.#serve(request, response)).listen(this.socket);
    await once(this.#server, "listening");
  }

  async stop() {
    this.#server?.closeAllConnections();
    if (this.#server?.listening) await once(this.#server.close(), "close");
  }

  boot() {
    this.state = "Running";
    this.plugged = new Set([...this.config.devices, ...this.config.disks].map(({ id }) => id));
  }

  /** As after `vm.shutdown`. */
  shutDown() {
    this.state = "Created";
    this.plugged = new Set();
    /** Disks that were opened and then found no slot. */
    this.stranded = new Set();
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

  /** Before v53 a field without a value is null, and from then on it is left out. */
  #info() {
    const none = Number.parseInt(this.version, 10) < 53 ? null : undefined;
    const [devices, disks] = [this.config.devices, this.config.disks].map((list) => (list.length > 0 ? list : none));
    return {
      state: this.state,
      config: { devices, disks, landlock_enable: this.landlock, vsock: this.config.vsock ?? null },
      device_tree: this.state === "Created" ? none : Object.fromEntries(this.#nodes().map((node) => [node.id, node])),
    };
  }

  #nodes() {
    const onBus = ["__rng", ...this.plugged].flatMap((id, index) => {
      const pci_bdf = `0000:00:${(index + 1).toString(16).padStart(2, "0")}.0`;
      if (/^(_vfio|vhp-pci)/.test(id)) return { id, pci_bdf };
      const parent = `_virtio-pci-${id}`;
      return [
        { id, parent },
        { id: parent, pci_bdf },
      ];
    });
    return [...onBus, ...["__serial", ...this.stranded].map((id) => ({ id }))];
  }

  #add(list, entry) {
    if (this.#entry(entry.id) || this.plugged.has(entry.id) || this.stranded.has(entry.id)) {
      return this.#error(409, `Identifier ${entry.id} is not unique`);
    }
    if (this.config.devices.some(({ path }) => path === entry.path)) return this.#error(409, "Duplicated device path");
    if (this.state === "Created") {
      list.push(entry);
      return [204];
    }
    if (this.landlock) return this.#error(500, "Permission denied (os error 13)");
    if (FIRST_FREE_SLOT + this.plugged.size >= SLOTS) {
      if (list === this.config.disks) this.stranded.add(entry.id);
      return this.#error(500, "Could not find an available device slot on the PCI bus");
    }
    list.push(entry);
    this.plugged.add(entry.id);
    return [200, { id: entry.id, bdf: this.#nodes().findLast((node) => node.pci_bdf).pci_bdf }];
  }

  #remove(id) {
    if (this.stranded.has(id)) return this.#error(500, "Could not find the node in the device tree");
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
