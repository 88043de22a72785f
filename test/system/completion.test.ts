import { execFile } from "node:child_process";
import { symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, inject, test } from "vitest";
import { scratchFolder } from "../fakes/device-files.ts";
import { pciDevice } from "../fakes/devices.ts";
import { launch } from "../fakes/served-world.ts";
import { camera, serve } from "../unit/api/support.ts";

const SHELLS = {
  bash: ["bash --norc", "source ./script"],
  zsh: ["zsh -f", "bindkey -e; autoload compinit; compinit -uD; source ./script"],
  fish: ["fish --no-config", "source ./script"],
};

test.each(Object.keys(SHELLS))("Tab completes commands, devices, values and files in %s", async (shell) => {
  const daemon = await serve({ devices: [camera(), pciDevice()] });
  const dir = scratchFolder();
  const program = join(dir, "vhotplugcli");
  symlinkSync(join(inject("dist"), "vhotplugcli.cjs"), program);
  writeFileSync(join(dir, "script"), (await promisify(execFile)(program, ["completion", shell])).stdout);

  const [command, setup] = SHELLS[shell];
  const env = { TERM: "xterm", HOME: dir, PATH: `${dir}:${process.env.PATH}` };
  const terminal = launch("script", ["--quiet", "--command", `cd ${dir}; exec ${command}`, "/dev/null"], env);
  const enter = async (keys, result) => {
    terminal.child.stdin.write(keys);
    await expect.poll(() => terminal.output).toContain(result);
  };
  await enter(`${setup}; printf '<%s>' ready\r`, "<ready>");

  const start = `vhotplugcli -t unix -u ${daemon.path}`;
  for (const [typed, completed] of [
    ["usb att\t1\t--vm ch\t", "<usb><attach><1-1><--vm><chat>"],
    ["pci detach 0000:0\t", "<pci><detach><0000:01:00.0>"],
    ["usb list --tag=c\t", "<list><--tag=cam>"],
    ["--token-file scr\t", "<--token-file><script>"],
  ]) {
    // Ctrl-A goes to the start of the line, so that its words are printed instead of run.
    await enter(`${start} ${typed}\x01printf '<%s>' \r`, completed);
  }
  terminal.child.stdin.write("exit\r");
  await terminal.exit;
});
