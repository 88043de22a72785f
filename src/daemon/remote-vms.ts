import { existsSync } from "node:fs";
import type { Control } from "../broker/control.ts";
import { messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import type { Config } from "../config/config.ts";
import type { Peers, PeersEnvironment } from "../remote/peers.ts";
import type { OpenJournal } from "../state/journal.ts";
import { pairsPath } from "../state/paths.ts";
import { withRemoteVms } from "../vmm/discovery.ts";
import { openBackend, remoteVm } from "../vmm/registry.ts";

interface RemoteVmsEnvironment extends Pick<PeersEnvironment, "changed" | "command"> {
  /** With this machine's own VMs alone. */
  config(): Config;
  control(): Control;
  openJournal: OpenJournal;
  log: Log;
  openBackend?: typeof openBackend;
}

/** Joins the daemon to its peers. Their code is loaded only on a machine that has been paired, or is being paired. */
export class RemoteVms {
  loaded: Peers | undefined;

  constructor(private readonly environment: RemoteVmsEnvironment) {}

  /** Loads the peers, if any. Call it before the broker starts, which takes devices out of VMs that it does not know. */
  async start(): Promise<void> {
    // If the file was deleted, the streams of its pairs must be ended.
    const hasStreams = (name: string): boolean => this.environment.openJournal(name).entries().length > 0;
    if (!existsSync(this.path) && !["sent-streams", "received-streams"].some(hasStreams)) return;
    await this.load().catch((error: unknown) => this.environment.log.error(`No peer is served: ${messageOf(error)}`));
  }

  async load(): Promise<Peers> {
    const { Peers } = await import("../remote/peers.ts");
    this.loaded ??= this.connect(Peers);
    return this.loaded;
  }

  addTo(config: Config): Config {
    const remote = this.loaded?.remoteVms() ?? [];
    return remote.length === 0 ? config : { ...config, vms: withRemoteVms(config, remote) };
  }

  private get path(): string {
    return pairsPath(this.environment.config().general.statePath);
  }

  private connect(create: typeof Peers): Peers {
    const { config, control, openJournal, log, openBackend: open = openBackend } = this.environment;
    const peers = new create({
      ...this.environment,
      path: this.path,
      address: () => config().general.peers,
      local: () => {
        const { vms, general } = config();
        return { vms: vms.filter(({ type, name }) => type !== remoteVm(name).type), general };
      },
      openVm: (vm, changed) =>
        open({ vm: { ...vm, usbip: false }, general: config().general, log, openJournal, changed }),
      isWanted: (name) =>
        control()
          .devices()
          .some(({ target, detached }) => target === name && !detached),
    });
    control().subscribe((event) => {
      if (event.type === "device_state" && event.view.target !== null) peers.sender.wanted(event.view.target);
    });
    return peers;
  }
}
