import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { parseConfig } from "../../../src/config/load.ts";
import { decide } from "../../../src/policy/decide.ts";
import { scratchFolder } from "../../fakes/device-files.ts";

export const VMS = ["a", "b"].map((name) => ({ name, type: "qemu", socket: `/run/${name}.qmp` }));

/** Text is taken as it is; an object gets the VMs "a" and "b". */
export function load(source, options?) {
  return typeof source === "string"
    ? parseConfig(source, "f", options)
    : parseConfig(JSON.stringify({ vms: VMS, ...source }, null, 1), "f", options);
}

export async function errorsOf(source, options?) {
  const failure = await load(source, options).then(
    () => Promise.reject(new Error("the config was accepted")),
    (error) => error,
  );
  if (failure.code !== "config_error") throw failure;
  return failure.message;
}

export const warningsOf = async (source) => (await load(source)).warnings.join("\n");

export async function decider(source) {
  const { policy } = (await load(source)).config;
  return (device, circumstances = {}) => decide(policy, device, { protection: () => null, ...circumstances });
}

export const rule = (targetVm, selector, options = {}) => ({ targetVm, allow: [selector].flat(), ...options });

export function tempFile(contents, name = "file") {
  const folder = scratchFolder();
  writeFileSync(join(folder, name), contents);
  return join(folder, name);
}
