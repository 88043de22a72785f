// A desktop in the lab: greetd runs weston under logind, and PipeWire and alsactl have the sound card.
// It changes more than a reset undoes, so call `lab.replace()` afterwards.
import { expect } from "vitest";
import type { Lab, PciDevice, PciFunction } from "./harness/index.ts";

const DISPLAY: PciFunction = { driver: "secondary-vga", properties: { vgamem_mb: 4, xres: 640, yres: 480 } };
/** QEMU cannot hot-plug the codec that an HDA controller needs. */
export const SOUND: PciFunction = { driver: "ES1370" };

const GREETD = `
[terminal]
vt = 7
[default_session]
command = "weston --backend=drm --renderer=pixman --shell=kiosk --log=/tmp/weston.log"
user = "gamer"
`;

/** The port's window is too small for the video memory, until the kernel finds the port anew. */
export async function plugDisplay(lab: Lab, slot: number, ...others: PciFunction[]): Promise<PciDevice[]> {
  const card = await lab.plugCard([DISPLAY, ...others], slot);
  await lab.run(`
    udevadm settle; echo 1 > $(realpath ${card[0].sysPath}/..)/remove
    echo 1 > /sys/bus/pci/rescan; udevadm settle`);
  expect(await card[0].driver()).toBe("bochs-drm");
  return card;
}

export async function startDesktop(lab: Lab): Promise<void> {
  await lab.writeFile("/etc/greetd/config.toml", GREETD);
  // greetd includes this file of the login package, which the lab lacks.
  await lab.writeFile("/etc/pam.d/login", "@include common-auth\n@include common-account\n@include common-session\n");
  await lab.writeFile("/etc/alsa/state-daemon.conf", "");
  // The sound server outlives the session, as it does while its user has an SSH login.
  await lab.run(`
    useradd --create-home --groups audio gamer
    loginctl enable-linger gamer
    ln -s /usr/lib/systemd/system/greetd.service /etc/systemd/system/display-manager.service
    systemctl start display-manager alsa-state`);
}

/** Which of these programs have the card's display or mixer open. */
async function usersOf(lab: Lab, card: PciDevice[], programs: string[]): Promise<string[]> {
  const listing = await lab.exec(`ls ${card.map(({ sysPath }) => `${sysPath}/drm ${sysPath}/sound/*`).join(" ")}`);
  const nodes = listing.stdout.match(/^(card|controlC)\d+$/gm) ?? [];
  const users = [];
  for (const program of programs) {
    const pids = (await lab.exec(["pidof", program])).stdout.match(/\d+/g) ?? [];
    const files = (await Promise.all(pids.map((pid) => lab.openFiles(pid)))).flat();
    if (files.some((path) => nodes.some((node) => path.endsWith(`/${node}`)))) users.push(program);
  }
  return users;
}

export async function expectUsers(lab: Lab, card: PciDevice[], ...programs: string[]): Promise<void> {
  await expect.poll(() => usersOf(lab, card, programs), { interval: 2000 }).toEqual(programs);
}

export function desktopLogs(lab: Lab): Promise<string> {
  return lab.run(`
    set +e; journalctl -n 120 -o short-monotonic; tail -n 20 /tmp/weston.log; loginctl
    ls -l /proc/[0-9]*/fd/* 2>&1 | grep -E '/dev/(dri|snd|vfio)' || true`);
}
