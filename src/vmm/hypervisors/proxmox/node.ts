import { closeSync, constants, mkdirSync, openSync } from "node:fs";
import { readdir, readFile, readlink } from "node:fs/promises";
import { basename, join } from "node:path";
import { errnoOf, Failure, messageOf, orNull } from "../../../common/failure.ts";
import type { Log } from "../../../common/log.ts";
import { SerialQueue } from "../../../common/serial-queue.ts";
import { waitUntil } from "../../../common/wait.ts";
import { watchClose } from "../../../linux/inotify.ts";
import { libcFunction } from "../../../linux/libc.ts";
import type { Watch } from "../../../linux/poll.ts";
import { unlessStuck } from "../../../linux/sysfs.ts";
import { runUnconfined } from "../../../linux/systemd/unconfined.ts";
import type { Assignments } from "../../../model/assignments.ts";
import { assignmentsOfMappings, assignmentsOfVm } from "./assignments.ts";
import { type PveConfig, parseProperties, parseVmConfig } from "./vm-config.ts";

/** LOCK_EX and LOCK_NB. */
const LOCK_NOW = 2 | 4;
const LOCK_WAIT_MS = 1000;
const READ_MS = 4000;
/** `qm` itself waits 10 s for the lock, and 60 s for a hot-plug. */
const QM_MS = 90_000;

const flock = libcFunction("int flock(int, int)");

/** What Proxmox VE has on this machine: its settings in /etc/pve, its locks and sockets, and `qm`. */
export class ProxmoxNode {
  private readonly reads = new SerialQueue();
  private readonly locks: string;

  constructor(
    private readonly root = "/",
    private readonly runProgram = runUnconfined,
  ) {
    this.locks = join(root, "run/lock/qemu-server");
  }

  socketOf(vmid: number): string {
    return join(this.root, `run/qemu-server/${vmid}.qmp`);
  }

  config(vmid: number): Promise<PveConfig> {
    return this.read(async (folder, node) => {
      const config = await readVm(folder, vmid);
      if (config) return config;
      throw new Failure("vm_not_ready", `the Proxmox node ${node} has no VM ${vmid}`);
    });
  }

  /** A name is optional and can repeat, so the VMID stands in for one that does not tell the VM from all others. */
  async vms(): Promise<{ name: string; vmid: number; identity: string }[]> {
    const configs = (await this.read(readVms)).filter(({ current }) => current.template !== "1");
    const names = configs.flatMap(({ vmid, current }) => [String(vmid), current.name]);
    return configs.map(({ vmid, current: { name, smbios1 = "" } }) => ({
      name: name && names.indexOf(name) === names.lastIndexOf(name) ? name : String(vmid),
      vmid,
      // Proxmox offers a deleted VM's number to the next one, and a restored copy keeps the UUID.
      identity: `${vmid} ${parseProperties(smbios1).uuid ?? ""}`,
    }));
  }

  assignments(): Promise<Assignments> {
    return this.read(async (folder, node) => {
      const mapped = async (kind: string) =>
        `${await readFile(join(folder, `mapping/${kind}.cfg`)).catch(ifAbsent(""))}`;
      const mappings = assignmentsOfMappings(`${await mapped("usb")}\n${await mapped("pci")}`, node);
      return new Map([...mappings, ...(await readVms(folder)).flatMap(assignmentsOfVm)]);
    });
  }

  /**
   * /etc/pve reports no changes. But Proxmox opens a VM's lock file to create, edit, start, save or move that VM, and
   * closes it when it is done. Without `vmid`, this watches all VMs.
   */
  watch(log: Log, changed: () => void, vmid?: number): Watch {
    try {
      mkdirSync(this.locks, { recursive: true });
      return watchClose(this.locks, changed, vmid === undefined ? "" : `lock-${vmid}.conf`);
    } catch (error) {
      log.warn(`Changes to Proxmox's VMs may go unnoticed: ${messageOf(error)}`);
      return { close() {} };
    }
  }

  /** While `work` runs, Proxmox neither changes this VM nor begins to save it. It waits 10 s for that at most. */
  async withLock<T>(vmid: number, work: (config: PveConfig) => Promise<T>): Promise<T> {
    // For reading only, or `watch` would report our own close.
    const fd = openSync(join(this.locks, `lock-${vmid}.conf`), constants.O_RDONLY | constants.O_CREAT, 0o644);
    try {
      if (!(await waitUntil(() => orNull(() => flock(fd, LOCK_NOW)) !== null, LOCK_WAIT_MS))) {
        throw new Failure("vm_not_ready", `Proxmox is busy with VM ${vmid}`);
      }
      return await work(await this.config(vmid));
    } finally {
      closeSync(fd);
    }
  }

  async set({ vmid, digest }: PveConfig, options: string[]): Promise<void> {
    const args = ["set", String(vmid), ...options, "--digest", digest];
    const { exitCode, timedOut, stderr } = await this.runProgram("qm", args, { timeoutMs: QM_MS });
    if (exitCode === 0) return;
    const cause = timedOut ? `it took over ${QM_MS / 1000} s` : stderr.trim().split("\n").slice(0, 4).join(" ");
    const hint = /Permission denied/.test(cause) ? "; /etc/pve is read-only while the cluster has no quorum" : "";
    throw new Failure("vm_refused", `qm set ${vmid} ${options.join(" ")} failed: ${cause}${hint}`);
  }

  /** /etc/pve is served by a program that starts late and can hang, so it gets one thread at a time. */
  private read<T>(work: (folder: string, node: string) => Promise<T>): Promise<T> {
    const folder = join(this.root, "etc/pve");
    const nodeName = async (): Promise<string> => {
      const link = await readlink(join(folder, "local")).catch(() => null);
      if (link !== null) return basename(link);
      throw new Failure("vm_not_ready", "/etc/pve cannot be read; see systemctl status pve-cluster");
    };
    // Asked again at the end, since an unmount makes every file look deleted.
    const job = async (): Promise<T> => work(folder, await nodeName()).finally(nodeName);
    return this.reads.run(() => unlessStuck(folder, job, "/etc/pve does not answer", READ_MS));
  }
}

export const THIS_NODE: ProxmoxNode = new ProxmoxNode();

async function readVms(folder: string): Promise<PveConfig[]> {
  const configs: PveConfig[] = [];
  for (const name of await readdir(join(folder, "qemu-server")).catch(ifAbsent([]))) {
    const config = /^\d+\.conf$/.test(name) && (await readVm(folder, Number.parseInt(name, 10)));
    if (config) configs.push(config);
  }
  return configs;
}

async function readVm(folder: string, vmid: number): Promise<PveConfig | null> {
  const bytes = await readFile(join(folder, `qemu-server/${vmid}.conf`)).catch(ifAbsent(null));
  return bytes && parseVmConfig(vmid, bytes);
}

function ifAbsent<T>(fallback: T): (error: unknown) => T {
  return (error) => {
    if (errnoOf(error) === "ENOENT") return fallback;
    throw new Failure("vm_not_ready", `/etc/pve cannot be read: ${messageOf(error)}`);
  };
}
