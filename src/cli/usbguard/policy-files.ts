// Gathers a USBGuard policy from a rules file, a folder of them, or the daemon's conf file.
import { existsSync, readdirSync, statSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { Failure, messageOf } from "../../common/failure.ts";
import { MAX_FILE_BYTES, readTextFile, tooLarge } from "../../common/text-file.ts";
import { quote } from "../../config/problems.ts";
import { numberedLines, parseRuleLine, type RuleLine, syntaxError } from "./rule-parser.ts";

/** In all files together. */
export const MAX_LINES = 50_000;

/** The values that each setting takes. The first is USBGuard's default. */
const POLICY_SETTINGS = {
  ImplicitPolicyTarget: ["block", "allow", "reject"],
  PresentDevicePolicy: ["apply-policy", "allow", "block", "reject", "keep"],
  InsertedDevicePolicy: ["apply-policy", "block", "reject"],
} as const;

const RULE_SETTINGS = ["RuleFile", "RuleFolder"];

/** These are about USBGuard's own workings and about controllers, and have no counterpart. */
const OTHER_SETTINGS = [
  ...["PresentControllerPolicy", "AuthorizedDefault", "RestoreControllerDeviceState", "DeviceManagerBackend"],
  ...["IPCAllowedUsers", "IPCAllowedGroups", "IPCAccessControlFiles", "DeviceRulesWithPort"],
  ...["AuditBackend", "AuditFilePath", "HidePII"],
];

const KNOWN_SETTINGS = [...RULE_SETTINGS, ...Object.keys(POLICY_SETTINGS), ...OTHER_SETTINGS];

type PolicySetting = keyof typeof POLICY_SETTINGS;

export interface Setting<T = string> {
  name: string;
  value: T;
  /** `FILE:LINE`, or the file alone for a default. */
  place: string;
}

export interface UsbguardPolicy {
  /** In the order in which USBGuard tries them. */
  files: { path: string; lines: RuleLine[] }[];
  settings: { [K in PolicySetting]: Setting<(typeof POLICY_SETTINGS)[K][number]> };
  otherSettings: Setting[];
}

export function readPolicy(path: string): UsbguardPolicy {
  const reader = new RuleFiles();
  let conf = new Map<string, Setting>();
  if (existsSync(path) && statSync(path).isDirectory()) reader.addFolder(path);
  else {
    const text = readTextFile(path, { allowPipe: true });
    if (isDaemonConf(text)) conf = parseDaemonConf(text, path);
    else reader.add(path, text);
  }
  const [file, folder] = RULE_SETTINGS.map((name) => conf.get(name)?.value);
  if (file) reader.add(resolve(dirname(path), file));
  if (folder) reader.addFolder(resolve(dirname(path), folder));
  const settings = Object.entries(POLICY_SETTINGS).map(([name, [value]]) => [
    name,
    conf.get(name) ?? { name, value, place: path },
  ]);
  return {
    files: reader.files,
    settings: Object.fromEntries(settings),
    otherSettings: [...conf.values()].filter(({ name }) => OTHER_SETTINGS.includes(name)),
  };
}

function isDaemonConf(text: string): boolean {
  const first = text.split("\n").find((line) => /^[^#]/.test(line.trim()));
  return /^\s*\w+\s*=/.test(first ?? "");
}

function parseDaemonConf(text: string, path: string): Map<string, Setting> {
  const settings = new Map<string, Setting>();
  for (const [line, place] of numberedLines(text, path)) {
    const start = line.search(/\S/);
    if (start < 0 || line[start] === "#") continue;
    const equals = line.indexOf("=");
    if (equals < 0) throw syntaxError(place, start, "expected a setting such as ImplicitPolicyTarget=block");
    const [name, value] = [line.slice(0, equals).trim(), line.slice(equals + 1).trim()];
    if (!KNOWN_SETTINGS.includes(name)) throw syntaxError(place, start, `USBGuard has no setting ${quote(name)}`);
    const allowed: readonly string[] | undefined = POLICY_SETTINGS[name as PolicySetting];
    if (allowed?.includes(value) === false) {
      const message = `${name} must be one of ${allowed.join(", ")}, not ${quote(value)}`;
      throw syntaxError(place, line.length - value.length, message);
    }
    settings.set(name, { name, value, place });
  }
  return settings;
}

/** Reads rules files, and applies the limits to all of them together. */
class RuleFiles {
  readonly files: UsbguardPolicy["files"] = [];
  private length = 0;
  private lineCount = 0;

  add(path: string, text: string = readTextFile(path)): void {
    this.length += text.length;
    if (this.length > MAX_FILE_BYTES) throw tooLarge(`${path}, with the files before it`);
    const lines: RuleLine[] = [];
    for (const [line, place] of numberedLines(text, path)) {
      if (++this.lineCount > MAX_LINES) throw syntaxError(place, 0, `this is past the limit of ${MAX_LINES} lines`);
      lines.push(parseRuleLine(line, place));
    }
    this.files.push({ path, lines });
  }

  /** Like USBGuard, it takes every file whatever its name, in the order of the names' bytes. */
  addFolder(folder: string): void {
    let names: string[];
    try {
      names = readdirSync(folder);
      // A folder that can be listed but not entered would otherwise look empty.
      statSync(`${folder}/.`);
    } catch (error) {
      throw new Failure("config_error", `${folder}: cannot read this folder of rules: ${messageOf(error)}`);
    }
    names.sort((a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b)));
    const paths = names.map((name) => join(folder, name));
    for (const path of paths) if (existsSync(path) && statSync(path).isFile()) this.add(path);
  }
}
