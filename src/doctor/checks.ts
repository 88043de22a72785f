import { existsSync } from "node:fs";
import { messageOf } from "../common/failure.ts";
import type { Config } from "../config/config.ts";
import { parseConfig } from "../config/load.ts";
import { acceptedFileOf, findConfig, ignoredConfigs, loadConfigOrBuiltIn } from "../config/locate.ts";
import { noSuchVm } from "../config/suggest.ts";
import type { VmConfig } from "../model/config.ts";
import { type Finding, ok, problemIf, warning } from "../model/finding.ts";
import { readAccepted } from "../state/accepted-config.ts";
import { listVms, withListedVms } from "../vmm/discovery.ts";
import { checkApi } from "./api.ts";
import { checkCards } from "./cards.ts";
import { checkLoans } from "./loans.ts";
import { checkKernel, checkLogind, checkPermissions, checkPrograms } from "./machine.ts";
import { kindsFor, rulesOf } from "./needs.ts";
import { checkUsbguard } from "./usbguard.ts";
import { checkVm } from "./vms.ts";

/** Changes nothing. Without a usable config, it checks the machine alone. `root` holds `sys`, `run` and `etc`. */
export async function runChecks(configPath: string | undefined, root = "/"): Promise<Finding[]> {
  const path = configPath ?? findConfig(root);
  const { config: written, findings } = await readConfig(path);
  for (const text of configPath ? [] : ignoredConfigs(root)) findings.push(warning("config", text, "remove one"));
  const config = written?.general.discoverVms ? await withDiscoveredVms(written, findings) : written;
  findings.push(...(await checkKernel(config, root)), ...checkUsbguard(config, root), ...checkPermissions(config));
  const settings = path === undefined ? (await loadConfigOrBuiltIn(path)).config : written;
  if (settings) findings.push(...(await checkLoans(settings, root)));
  if (config === null) return findings;
  const rest = await Promise.all([
    checkApi(config.general.api),
    checkLogind(config),
    checkCards(config, root),
    ...config.vms.map((vm) => checkVm(vm, config)),
  ]);
  return [...findings, ...checkPrograms(config), ...rest.flat()];
}

/** Only those that a rule names, as a host may have many others that are shut off. */
async function withDiscoveredVms(config: Config, findings: Finding[]): Promise<Config> {
  const fix = "make sure that the hypervisor is running, and that this user may use it";
  const failures: Finding[] = [];
  const listed = await listVms((message) => failures.push(warning("config", message, fix)));
  findings.push(...(failures.length > 0 ? failures : checkVmNames(config, withListedVms(config, listed))));
  const named = listed.filter((vm) => kindsFor(config, vm).size > 0);
  return { ...config, vms: withListedVms(config, named) };
}

/** With discovery, `check` cannot know whether a rule's VM exists. */
function checkVmNames(config: Config, vms: readonly VmConfig[]): Finding[] {
  return rulesOf(config).flatMap((rule) =>
    rule.vms
      .filter((name) => !vms.some((vm) => vm.name === name))
      .map((name) => warning("config", `${rule.name}: ${noSuchVm(name, vms)}`, "correct the name, or define that VM")),
  );
}

async function readConfig(path: string | undefined): Promise<{ config: Config | null; findings: Finding[] }> {
  if (path === undefined) {
    const fix =
      "you need none to lend devices to libvirt and Proxmox VMs; for rules, write /etc/vhotplug/config.yaml (see vhotplug init)";
    return { config: null, findings: [warning("config", "there is no config, so only the machine is checked", fix)] };
  }
  const accepted = readAccepted(acceptedFileOf(path));
  const fix =
    accepted && !existsSync(path)
      ? `put the file back, or to run with no config, delete ${acceptedFileOf(path)} and restart the daemon`
      : `correct it, then run vhotplug check -c ${path}`;
  try {
    const { config, warnings, text } = await loadConfigOrBuiltIn(path);
    const findings = warnings.map((text) => warning("config", text.replace(" warning:", ""), fix));
    if (accepted?.text && accepted.text !== text) {
      findings.push(warning("config", `the daemon last accepted another text, at ${accepted.time}`, "vhotplug reload"));
    }
    return { config, findings: [ok("config", `${path} is valid`), ...findings] };
  } catch (cause) {
    const config = (await parseConfig(accepted?.text ?? "", path).catch(() => null))?.config ?? null;
    const findings = messageOf(cause)
      .split("\n")
      .filter((line) => !line.startsWith(`${path}: note: `))
      .map((line) => problemIf(!/:\d+: warning: /.test(line))("config", line.replace(/ (error|warning):/, ""), fix));
    const standIn = `the daemon uses the config that it accepted at ${accepted?.time}, which is checked below`;
    if (config) findings.push(warning("config", standIn, fix));
    return { config, findings };
  }
}
