// The services that keep a graphics card open: the display manager, and those of NVIDIA's driver.
import { existsSync, realpathSync } from "node:fs";
import { join } from "node:path";
import { messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { SerialQueue } from "../../common/serial-queue.ts";
import { listFolder, readAttribute } from "../../linux/sysfs.ts";
import { showUnit, systemdTool } from "../../linux/systemd/systemctl.ts";
import type { PciDevice } from "../../model/device.ts";
import { type Journal, writeOrWarn } from "../../state/journal.ts";
import type { TakeOptions } from "../host.ts";
import { groupOf, inUseBy, remainingUsers, usersOf } from "./card-users.ts";
import { driverOf } from "./rebinder.ts";

export const DISPLAY_MANAGER = "display-manager.service";
export const NVIDIA_SERVICES = ["nvidia-persistenced.service", "nvidia-powerd.service"];
/** These keep a copy of the descriptors of a session, until it ends. */
export const SESSION_KEEPERS = ["init.scope", "systemd-logind.service"];

/** The DRM folders of the graphics cards outside this one's IOMMU group. */
export function otherGraphicsCards(card: PciDevice, sys = "/sys"): string[] {
  const folder = join(sys, "class/drm");
  const own = groupOf(card).map(({ sysPath }) => `${sysPath}/`);
  return listFolder(folder)
    .flatMap((name) => (/^card\d+$/.test(name) ? realpathSync(join(folder, name)) : []))
    .filter((path) => path.includes("/pci") && !own.some((prefix) => path.startsWith(prefix)));
}

function mayHaveMonitor(drmFolder: string): boolean {
  return listFolder(drmFolder)
    .filter((name) => /^card\d+-(?!Writeback)/.test(name))
    .some((port) => readAttribute(join(drmFolder, port), "status") !== "disconnected");
}

export class Desktop {
  /** Cards of several IOMMU groups can leave at once. */
  private readonly queue = new SerialQueue();

  /** `stopped` has, for each service that was stopped, the addresses of the cards that it waits for. */
  constructor(
    private readonly stopped: Journal<string[]>,
    private readonly log: Log,
    private readonly sys = "/sys",
  ) {}

  stop(card: PciDevice, { stopsDesktop, hasHook }: Omit<TakeOptions, "live">): Promise<void> {
    return this.queue.run(async () => {
      const hasSystemd = existsSync(join(this.sys, "../run/systemd/system"));
      const units = hasSystemd && driverOf(card) === "nvidia" ? [...NVIDIA_SERVICES] : [];
      const users = stopsDesktop ? usersOf(groupOf(card)) : [];
      if (stopsDesktop && (users.length > 0 || !(await this.hasOtherScreen(card)))) units.unshift(DISPLAY_MANAGER);
      const running = new Map<string, string>();
      for (const unit of units) {
        const { Id = unit, ActiveState, Job } = await showUnit(unit, "Id", "ActiveState", "Job");
        // At boot, its start may still be queued.
        if (ActiveState !== "inactive" || Job) running.set(unit, Id);
      }
      // Nobody should lose their session to a start that fails anyway. A hook may yet stop these programs.
      const ending = [...running.values(), ...SESSION_KEEPERS];
      const lasting = users.filter(({ unit }) => unit !== null && !ending.includes(unit));
      if (lasting.length > 0 && !hasHook) throw inUseBy(lasting);

      for (const unit of units.filter((one) => running.has(one) || this.stopped.get(one))) {
        this.stopped.set(unit, [...(this.stopped.get(unit) ?? []), card.address]);
      }
      if (running.size === 0) return;
      this.log.info(`Stopping ${[...running.values()].join(" and ")}, for ${card.label}`);
      await systemdTool("systemctl", "stop", ...running.keys());
      if (running.has(DISPLAY_MANAGER) && (await remainingUsers(card)).length > 0) await endGraphicalSessions();
    });
  }

  /** Starts what waits for no other card. With `isBack` false, it is started once more when the card does return. */
  start({ address }: PciDevice, isBack = true): Promise<void> {
    return this.queue.run(async () => {
      for (const [unit, cards] of this.stopped.entries().filter(([, cards]) => cards.includes(address))) {
        const others = cards.filter((other) => other !== address);
        if (others.length === 0 || !isBack) await this.startUnit(unit);
        if (!isBack) continue;
        writeOrWarn(this.log, () => (others.length > 0 ? this.stopped.set(unit, others) : this.stopped.delete(unit)));
      }
    });
  }

  /** A desktop that starts on a card with no monitor stays there. One that runs may only have its monitor switched off. */
  private async hasOtherScreen(card: PciDevice): Promise<boolean> {
    const others = otherGraphicsCards(card, this.sys);
    if (others.length === 0) return false;
    return others.some(mayHaveMonitor) || (await showUnit(DISPLAY_MANAGER, "ActiveState")).ActiveState === "active";
  }

  private async startUnit(unit: string): Promise<void> {
    this.log.info(`Starting ${unit} again`);
    // A few quick rounds would reach its start limit. This fails for a unit that systemd has unloaded.
    await systemdTool("systemctl", "reset-failed", unit).catch(() => {});
    await systemdTool("systemctl", "start", "--no-block", unit).catch((error) => this.log.error(messageOf(error)));
  }
}

/** A session can outlive its display manager. Logins on a text console or over SSH stay. */
async function endGraphicalSessions(): Promise<void> {
  const loginctl = (...args: string[]): Promise<string> => systemdTool("loginctl", ...args).catch(() => "");
  for (const id of (await loginctl("show-seat", "seat0", "--value", "-p", "Sessions")).match(/\S+/g) ?? []) {
    const type = await loginctl("show-session", id, "--value", "-p", "Type");
    if (/^(wayland|x11)$/m.test(type)) await loginctl("terminate-session", id);
  }
}
