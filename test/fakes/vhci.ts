import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Vhci } from "../../src/guest/vhci.ts";
import { scratchFolder } from "./device-files.ts";

const HEADER = "hub port sta spd dev      sockfd local_busid\n";

/** A vhci_hcd made of files. `ports` are `[hub, state, devid]`, in controllers of four. */
export class ScriptedVhci extends Vhci {
  attachments = [];
  /** Gives an errno to refuse an attachment. */
  refuse = (_port, _speed) => undefined;
  #folder;

  constructor(...ports) {
    const folder = scratchFolder();
    super(folder, folder);
    this.#folder = folder;
    this.rows = ports;
    this.#save();
  }

  set(port, state, devid = 0) {
    this.rows[port] = [this.rows[port][0], state, state === 6 ? devid : 0];
    this.#save();
  }

  /** Gives the device on a port its folder, and returns the path of its autosuspend delay. */
  register(port) {
    const device = join(this.#folder, `9-${port}`);
    mkdirSync(join(device, "power"), { recursive: true });
    writeFileSync(join(device, "dev"), "189:1\n");
    writeFileSync(join(device, "power/autosuspend_delay_ms"), "2000\n");
    return join(device, "power/autosuspend_delay_ms");
  }

  write(attachment) {
    const [port, fd, devid, speed] = attachment.split(" ").map(Number);
    const code = this.refuse(port, speed);
    if (code) throw Object.assign(new Error(code), { code });
    this.attachments.push({ port, fd, devid, speed });
    this.set(port, 6, devid);
  }

  #save() {
    const lines = this.rows.map(
      ([hub, state, devid = 0], port) =>
        `${hub}  ${String(port).padStart(4, "0")} 00${state} 000 ${devid.toString(16).padStart(8, "0")} 000000 9-${port}\n`,
    );
    for (let n = 0; n * 4 < lines.length; n++) {
      writeFileSync(join(this.#folder, n ? `status.${n}` : "status"), HEADER + lines.slice(n * 4, n * 4 + 4).join(""));
    }
  }
}
