// Writes two files for libvirt's hook: the API's socket, and the cards to ask about. A domain with none of those cards
// then starts even while the daemon is down.
import { mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { transportsOf } from "../api/access/access.ts";
import type { Control } from "../broker/control.ts";
import { orNull } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import type { Config } from "../config/config.ts";
import { DEFAULT_SOCKET } from "../model/config.ts";
import { acceptedFile } from "../state/accepted-config.ts";
import { writeOrWarn } from "../state/journal.ts";

export function keepCardList(control: Pick<Control, "devices" | "subscribe">, config: () => Config, log: Log): void {
  const write = (): void => {
    const { general, policy } = config();
    // If the hook cannot ask, a listed card stops its domain. Only a card that the desktop may be using is worth that.
    const canAsk = transportsOf(general.api).includes("unix");
    const cards = control.devices().flatMap(({ device, verdict }) => {
      if (device.kind !== "pci") return [];
      const rule = policy.pci.match(device)?.entry.rule;
      const isListed = canAsk ? rule || ["vm", "companion"].includes(verdict.to) : rule?.returnToHost;
      return isListed ? device.address : [];
    });
    replace("api-socket", general.api.unixSocket === DEFAULT_SOCKET ? [] : [resolve(general.api.unixSocket)]);
    replace("cards", cards);
  };
  writeOrWarn(log, write);
  control.subscribe((event) => {
    if (event.type === "settings" || ("device" in event && event.device.kind === "pci")) writeOrWarn(log, write);
  });
}

function replace(name: string, lines: readonly string[]): void {
  const path = join(dirname(acceptedFile("config")), name);
  const text = lines.map((line) => `${line}\n`).join("");
  if (text === (orNull(() => readFileSync(path, "utf8")) ?? "")) return;
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(`${path}.new`, text);
  renameSync(`${path}.new`, path);
}
