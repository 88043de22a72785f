// Other programs that decide which USB devices are authorized.
import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Config } from "../config/config.ts";
import { listFolder, readAttribute } from "../linux/sysfs.ts";
import { type Finding, ok, problemIf, warning } from "../model/finding.ts";

/** As in /proc/PID/comm, which has 15 characters at most. */
const USBGUARD = "usbguard-daemon";
const GNOME = "gsd-usb-protect";
/** With this, a call on the system bus starts USBGuard. */
const USBGUARD_BUS_SERVICE = "usr/share/dbus-1/system-services/org.usbguard1.service";

export function checkUsbguard(config: Config | null, root: string): Finding[] {
  const pids = listFolder(join(root, "proc")).filter((name) => /^\d+$/.test(name));
  const pidByProgram = new Map(pids.map((pid) => [readAttribute(join(root, "proc", pid), "comm"), pid]));
  const usbguard = pidByProgram.get(USBGUARD);
  const findings: Finding[] = [];
  if (usbguard) {
    const conflicts = config?.usbAuthorization.enable ?? false;
    const effect = conflicts
      ? "it and usbAuthorization undo each other's work"
      : "no VM can use a device that it blocks";
    const fix =
      "take over its policy with vhotplug import usbguard /etc/usbguard/usbguard-daemon.conf, then systemctl mask --now usbguard";
    findings.push(problemIf(conflicts)("usbguard", `USBGuard is running (pid ${usbguard}), and ${effect}`, fix));
  }
  if (pidByProgram.has(GNOME))
    findings.push(checkGnome(Boolean(usbguard) || existsSync(join(root, USBGUARD_BUS_SERVICE))));
  return findings;
}

/** It runs in every GNOME session, and works only through USBGuard. Its switch is in each user's own settings. */
function checkGnome(hasUsbguard: boolean): Finding {
  if (!hasUsbguard) return ok("usbguard", "GNOME's USB protection is running, but does nothing without USBGuard");
  const fix =
    "as each user, run gsettings set org.gnome.desktop.privacy usb-protection false; usbAuthorization.holdWhileLocked does its job";
  return warning(
    "usbguard",
    "GNOME's USB protection is running, and if it is on, it starts USBGuard and changes its rules",
    fix,
  );
}
