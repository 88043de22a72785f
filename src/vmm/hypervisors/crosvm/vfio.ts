import { now } from "../../../common/clock.ts";
import { Failure } from "../../../common/failure.ts";
import { hex } from "../../../common/text.ts";
import { isVfioDriver } from "../../../devices/pci/rebinder.ts";
import { readAttribute, readLinkName } from "../../../linux/sysfs.ts";
import type { PciDevice } from "../../../model/device.ts";
import type { Attachment } from "../../backend.ts";
import { NeedsRestart } from "../../shared/failures.ts";
import { busPathOf, namesCard } from "../../shared/host-paths.ts";
import type { CardState } from "./notes.ts";
import type { RunningVm } from "./running-vm.ts";

/**
 * The cards of one run of crosvm.
 *
 * Adding a card twice can kill the VM, even if the first add was refused. So a card is noted before it is added, and is
 * not added again unless crosvm is known to have kept nothing of it.
 *
 * crosvm never gives a card back. The exception is a card that Ghaf's fork was started with as `removable`.
 */
export class CrosvmVfio {
  constructor(
    private readonly vm: RunningVm,
    private readonly present: readonly PciDevice[],
  ) {}

  /** No entry is ever dead: the kernel finishes an unplug only once crosvm has closed the card. */
  async list(): Promise<Attachment[]> {
    const { present } = this;
    const listed = await this.listedPaths();
    const openGroups = this.vm.openAmong(present.map((card) => this.groupNode(card)));
    return present.flatMap(
      (card) =>
        (listed && this.isRemovable(card) ? this.removableEntry(card, listed) : this.fixedEntry(card, openGroups)) ??
        [],
    );
  }

  async attach(card: PciDevice): Promise<Attachment> {
    const held = (await this.list()).find(({ deviceId }) => deviceId === card.id);
    if (held?.fault) throw new NeedsRestart(held.fault);
    if (held) return held;
    if (this.isRemovable(card)) await this.addToOwnSlot(card);
    else await this.addToHotplugSlot(card);
    this.note(card, "added");
    return this.entryOf(card);
  }

  /** Always waits for the guest, since the fork answers nothing else meanwhile. */
  async detach({ deviceId }: Attachment): Promise<void> {
    const { name } = this.vm;
    const card = this.present.find(({ id }) => id === deviceId);
    if (card === undefined) return;
    const isHeld = async (): Promise<boolean> => (await this.list()).some((entry) => entry.deviceId === deviceId);
    if (!(await isHeld())) return;
    // Otherwise crosvm would answer yes, and neither tell the guest nor close the card.
    if (!this.isRemovable(card) || !includesCard(await this.listedPaths(), card)) {
      throw new Failure("unsupported", `crosvm cannot give ${card.address} back; stop ${name} to free it`);
    }
    const wasRemoved = await this.vm.vfio("remove", busPathOf(card));
    // The cards of an IOMMU group share a slot, and leave it together.
    if (wasRemoved) for (const member of this.slotOf(card)) this.note(member, null);
    if (await isHeld()) throw new Failure("vm_refused", `the guest in ${name} has not let go of ${card.address}`);
  }

  /** Null unless this is Ghaf's fork. Only the fork has removable cards, so no other crosvm is asked. */
  private async listedPaths(): Promise<string[] | null> {
    return this.vm.options.arch === "x64" && this.hasSlots ? this.vm.listCards() : null;
  }

  private removableEntry(card: PciDevice, listed: readonly string[]): Attachment | null {
    const isUnconfirmed = this.noted(card) === "adding";
    if (!includesCard(listed, card)) {
      return isUnconfirmed && isOpen(card)
        ? this.entryOf(card, this.lost(card, "crosvm refused it but kept it"))
        : null;
    }
    if (isUnconfirmed) return this.entryOf(card, `the guest has not taken ${card.address}; detach and attach it`);
    const absent = this.slotOf(card).find((member) => !includesCard(listed, member));
    const fault = absent && `the guest sees ${card.address} only together with ${absent.address}; attach that too`;
    return this.entryOf(card, fault);
  }

  private fixedEntry(card: PciDevice, openGroups: ReadonlySet<string>): Attachment | null {
    const state = this.noted(card);
    if (state === "adding") {
      return this.entryOf(card, this.lost(card, "crosvm got it before the guest was ready, or did not answer"));
    }
    // The kernel shows a card that came from a --cfg file or another program.
    const isHeld = state === "added" || this.isLaunched(card) || (openGroups.has(this.groupNode(card)) && isOpen(card));
    return isHeld ? this.entryOf(card) : null;
  }

  private async addToHotplugSlot(card: PciDevice): Promise<void> {
    const { name } = this.vm;
    const problem = this.hotplugProblem(card);
    if (problem !== null) throw new NeedsRestart(`${problem}; restart ${name} with "vmm args"`);
    if (this.vm.isYoungerThan(this.vm.options.cardBootWaitMs)) throw this.guestNotUp();
    this.note(card, "adding");
    if (await this.vm.vfio("add", busPathOf(card))) return;
    if (this.vm.openAmong([this.groupNode(card)]).size > 0) {
      throw new NeedsRestart(this.lost(card, "crosvm got it before the guest was ready"));
    }
    this.note(card, null);
    throw new Failure(
      "vm_refused",
      `crosvm could not open ${card.label}; ${name} needs access to ${this.groupNode(card)}, and a limit on locked ` +
        "memory (LimitMEMLOCK) above its memory size",
    );
  }

  /** Why the guest would not see the card in crosvm's one hot-plug slot. crosvm accepts such a card all the same. */
  private hotplugProblem(card: PciDevice): string | null {
    const { commandLine, notes } = this.vm;
    // There crosvm would answer yes and do nothing.
    if (this.vm.options.arch !== "x64") return "crosvm hot-plugs PCI only on x86_64";
    if (!this.vm.isVisible) return "vhotplug cannot see crosvm's process, so it does not know which cards it has";
    if (commandLine.has("--pci-hotplug-slots")) return "--pci-hotplug-slots leaves crosvm no slot for a card";
    if (this.hasSlots) return "crosvm has slots only for the cards that it started with";
    const launchedGroups = this.present.flatMap((other) => (this.isLaunched(other) ? this.groupNode(other) : []));
    const openGroups = [...this.vm.openAmong(this.present.map((other) => this.groupNode(other)))];
    // The guest takes a second add for a press of the slot's eject button.
    if (Object.keys(notes.current.cards).length > 0 || openGroups.some((node) => !launchedGroups.includes(node))) {
      return "crosvm can hot-plug only one card";
    }
    const slot = `${hex(commandLine.hotplugBus, 2)}:00.0`;
    if (card.address.endsWith(`:${slot}`)) return null;
    return `crosvm puts a hot-plugged card at its host address, and the guest looks only at ${slot}`;
  }

  private async addToOwnSlot(card: PciDevice): Promise<void> {
    const { name } = this.vm;
    const refused = new NeedsRestart(`crosvm refused to take ${card.address} back; restart ${name}`);
    if (this.noted(card) === "adding") throw refused;
    this.note(card, "adding");
    const askedAt = now();
    if (await this.vm.vfio("add", busPathOf(card))) return;
    const isLate = now() - askedAt >= this.vm.options.lateRefusalMs;
    if (!isLate || isOpen(card) || includesCard(await this.listedPaths(), card)) throw refused;
    this.note(card, null);
    throw this.guestNotUp();
  }

  private get hasSlots(): boolean {
    return this.vm.commandLine.cards.some(({ removable }) => removable);
  }

  private isLaunched(card: PciDevice): boolean {
    return this.vm.commandLine.cards.some(({ path }) => namesCard(path, card));
  }

  private isRemovable(card: PciDevice): boolean {
    return this.vm.commandLine.cards.some(({ path, removable }) => removable && namesCard(path, card));
  }

  /** The removable cards that share a slot with this one, itself included. */
  slotOf(card: PciDevice): PciDevice[] {
    return this.present.filter((other) => other.iommuGroup === card.iommuGroup && this.isRemovable(other));
  }

  private groupNode(card: PciDevice): string {
    return `${this.vm.options.vfioFolder}/${card.iommuGroup}`;
  }

  private noted(card: PciDevice): CardState | undefined {
    return this.vm.notes.current.cards[card.id]?.state;
  }

  private note(card: PciDevice, state: CardState | null): void {
    this.vm.notes.update(({ cards }) => {
      if (state === null) delete cards[card.id];
      else cards[card.id] = { state };
    });
  }

  private entryOf(card: PciDevice, fault?: string): Attachment {
    // `removable` comes from "vmm args".
    const ours = this.noted(card) !== undefined || this.isRemovable(card);
    return { handle: card.id, kind: "pci", deviceId: card.id, ours, ...(fault && { fault }) };
  }

  private lost(card: PciDevice, why: string): string {
    return `the guest cannot see ${card.address}, because ${why}; restart ${this.vm.name} with "vmm args"`;
  }

  private guestNotUp(): Failure {
    return new Failure("vm_not_ready", `the guest in ${this.vm.name} is not ready for a card yet`);
  }
}

function includesCard(paths: readonly string[] | null, card: PciDevice): boolean {
  return paths?.some((path) => namesCard(path, card)) ?? false;
}

/** vfio-pci enables a card for as long as a process has it open. */
function isOpen({ sysPath }: PciDevice): boolean {
  return isVfioDriver(readLinkName(sysPath, "driver") ?? "") && readAttribute(sysPath, "enable") !== "0";
}
