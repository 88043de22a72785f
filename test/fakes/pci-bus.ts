// A sysfs tree with a PCI bus that reacts to writes as the kernel does.
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  realpathSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { basename, dirname, join } from "node:path";
import { pciReader } from "../../src/devices/pci/reader.ts";
import { readLinkName } from "../../src/linux/sysfs.ts";

const errno = (code) => Object.assign(new Error(code), { code });

export function put(path, text = "") {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
}

export class FakePciBus {
  root = realpathSync(mkdtempSync(join(tmpdir(), "pci-")));
  sys = join(this.root, "sys");
  dev = join(this.root, "dev");
  udevData = join(this.root, "udev");
  /** The driver that a probe finds, by address. */
  hostDrivers = new Map();
  refusing = new Set();
  /** Runs before each write. */
  beforeWrite = (_path) => {};
  onVfioBound = (group) => this.addGroupNode(group);

  driverFolder = (name) => join(this.sys, "bus/pci/drivers", name);
  driverOf = (card) => readLinkName(card.sysPath, "driver");
  overrideOf = (card) => readFileSync(join(card.sysPath, "driver_override"), "utf8").trim();
  #card = (address) => ({ sysPath: join(this.sys, "devices/pci0000:00", address) });

  load(driver) {
    for (const name of ["bind", "unbind"]) put(join(this.driverFolder(driver), name));
  }

  plug(address, { driver = "e1000", group = 7, override = "(null)", attributes = {}, properties = {} } = {}) {
    const { sysPath } = this.#card(address);
    const standard = { vendor: "0x8086", device: "0x100e", class: "0x020000", driver_override: override };
    for (const [name, value] of Object.entries({ ...standard, ...attributes })) put(join(sysPath, name), `${value}\n`);
    if (group !== null) {
      const members = join(this.sys, `kernel/iommu_groups/${group}/devices`);
      mkdirSync(members, { recursive: true });
      rmSync(join(members, address), { force: true });
      symlinkSync(sysPath, join(members, address));
      symlinkSync(dirname(members), join(sysPath, "iommu_group"));
    }
    if (driver !== null) {
      this.load(driver);
      this.#bind(address, driver);
    }
    return pciReader.read({ sysPath, sysName: address, subsystem: "pci", properties });
  }

  addGroupNode(group) {
    put(join(this.dev, "vfio", group));
    put(join(this.sys, "class/vfio", group, "dev"), `241:${group}\n`);
  }

  async write(path, value) {
    await this.beforeWrite(path);
    const action = basename(path);
    if (action === "drivers_probe") return this.#probe(value);
    if (!existsSync(path)) throw errno("ENOENT");
    if (action === "driver_override") return writeFileSync(path, value.trim() === "" ? "(null)\n" : value);
    if (action === "unbind") return rmSync(join(this.#card(value).sysPath, "driver"));
    const driver = basename(dirname(path));
    const override = this.overrideOf(this.#card(value));
    if (override === "(null)" ? driver === "vfio-pci" : override !== driver) throw errno("ENODEV");
    this.#bind(value, driver);
  }

  close() {
    rmSync(this.root, { recursive: true });
  }

  #probe(address) {
    const override = this.overrideOf(this.#card(address));
    const driver = override === "(null)" ? this.hostDrivers.get(address) : override;
    if (driver) this.#bind(address, driver);
  }

  #bind(address, driver) {
    if (this.refusing.has(driver)) throw errno("EINVAL");
    const { sysPath } = this.#card(address);
    symlinkSync(this.driverFolder(driver), join(sysPath, "driver"));
    if (driver === "vfio-pci") this.onVfioBound(readLinkName(sysPath, "iommu_group"));
  }
}
