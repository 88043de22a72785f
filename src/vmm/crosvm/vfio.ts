import { Failure } from "../../common/failure.ts";
import { waitUntil } from "../../common/wait.ts";
import type { PciDevice } from "../../model/device.ts";
import type { Attachment } from "../backend.ts";
import { busPathOf } from "../host-paths.ts";
import type { CrosvmCli } from "./cli.ts";
import type { CardEntry, Ledger } from "./ledger.ts";
import { openFiles } from "./process.ts";

export interface VfioOptions {
  arch: string;
  vfioFolder: string;
  /** How long crosvm may take to close a card that it was asked to remove. */
  removalTimeoutMs: number;
}

/** The cards that were hot-plugged into one running crosvm. */
export class CrosvmVfio {
  constructor(
    private readonly cli: CrosvmCli,
    private readonly ledger: Ledger,
    private readonly options: VfioOptions,
  ) {}

  /** No entry is ever dead: the kernel finishes an unplug only once crosvm has closed the card. */
  list(present: readonly PciDevice[]): Attachment[] {
    this.ledger.update(({ cards }) => {
      for (const [id, entry] of Object.entries(cards)) {
        const held = present.some((card) => card.id === id) && (entry.state === "added" || this.mayHold(entry));
        if (!held) delete cards[id];
      }
    });
    return Object.entries(this.ledger.notes.cards).map(([id, entry]) => attachmentOf(id, entry));
  }

  async attach(card: PciDevice): Promise<Attachment> {
    const { vmName } = this.cli;
    if (this.options.arch !== "x64") {
      // There crosvm would answer yes and do nothing.
      throw new Failure("unsupported", `crosvm hot-plugs PCI only on x86_64; start ${vmName} with "vmm args"`);
    }
    const held = this.ledger.notes.cards[card.id];
    if (held) return attachmentOf(card.id, held);
    const groupNode = `${this.options.vfioFolder}/${card.iommuGroup}`;
    const adding: CardEntry = { address: card.address, groupNode, state: "adding" };
    const groupWasOpen = this.hasOpen(adding);
    this.note(card.id, adding);
    if (await this.cli.vfio("add", busPathOf(card))) {
      const added: CardEntry = { ...adding, state: "added" };
      this.note(card.id, added);
      return attachmentOf(card.id, added);
    }
    // When only the guest's slot was not ready, crosvm refuses and keeps the card.
    if (groupWasOpen || !this.hasOpen(adding)) this.note(card.id, null);
    throw new Failure(
      "vm_not_ready",
      `crosvm refused ${card.label}; the guest in ${vmName} may not be up, or its one hot-plug slot is in use or ` +
        "went to --pci-hotplug-slots",
    );
  }

  /** crosvm answers yes without telling the guest, so only a closed group counts. */
  async detach({ handle }: Attachment): Promise<void> {
    const entry = this.ledger.notes.cards[handle];
    if (entry === undefined) return;
    this.note(handle, { ...entry, state: "removing" });
    await this.cli.vfio("remove", busPathOf(entry));
    // The VM's other devices wait meanwhile, so only the first request waits long.
    const patienceMs = entry.state === "removing" ? 0 : this.options.removalTimeoutMs;
    if (!(await waitUntil(() => !this.mayHold(entry), patienceMs))) {
      this.cli.process();
      throw new Failure("vm_refused", `crosvm has not let go of ${entry.address}; stop ${this.cli.vmName} to free it`);
    }
    this.note(handle, null);
  }

  /** Undefined when crosvm's open files cannot be seen. */
  private hasOpen({ groupNode }: CardEntry): boolean | undefined {
    return openFiles(this.ledger.process)?.has(groupNode);
  }

  private mayHold(entry: CardEntry): boolean {
    return this.hasOpen(entry) ?? true;
  }

  private note(id: string, entry: CardEntry | null): void {
    this.ledger.update(({ cards }) => {
      if (entry === null) delete cards[id];
      else cards[id] = entry;
    });
  }
}

function attachmentOf(deviceId: string, { state }: CardEntry): Attachment {
  const attachment: Attachment = { handle: deviceId, kind: "pci", deviceId, ours: true };
  return state === "adding" ? { ...attachment, caveat: "the guest may not see it before a PCI rescan" } : attachment;
}
