// Tells libvirt's hook which PCI cards are ours, so that it need not ask a daemon that may be down about other domains.
import { mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import type { Control } from "../broker/control.ts";
import { orNull } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import type { Config } from "../config/config.ts";
import { acceptedFile } from "../state/accepted-config.ts";
import { writeOrWarn } from "../state/journal.ts";

export function keepCardList(control: Pick<Control, "devices" | "subscribe">, config: () => Config, log: Log): void {
  const path = join(dirname(acceptedFile("config")), "cards");
  const write = (): void => {
    const lines = control.devices().flatMap(({ device, verdict }) => {
      const isOurs =
        device.kind === "pci" && (["vm", "reserved"].includes(verdict.to) || config().policy.pci.match(device));
      return isOurs ? `${device.address}\n` : [];
    });
    if (lines.join("") === (orNull(() => readFileSync(path, "utf8")) ?? "")) return;
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(`${path}.new`, lines.join(""));
    renameSync(`${path}.new`, path);
  };
  writeOrWarn(log, write);
  control.subscribe((event) => {
    if (event.type === "settings" || ("device" in event && event.device.kind === "pci")) writeOrWarn(log, write);
  });
}
