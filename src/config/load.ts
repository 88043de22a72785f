import { readTextFile } from "../common/text-file.ts";
import type { AcpiTable } from "../model/config.ts";
import { PolicyBuilder } from "./build/rules.ts";
import { SelectorBuilder } from "./build/selectors.ts";
import { VmChecks } from "./build/vms.ts";
import type { Config } from "./config.ts";
import { type Document, parseDocument } from "./document.ts";
import { lintSelectors } from "./lint/selectors.ts";
import { checkSettings, comparesWithLegacy } from "./lint/settings.ts";
import { withDefaults } from "./schema/normalize.ts";
import { Places } from "./schema/places.ts";
import type { ConfigFile } from "./schema/schema.ts";
import { validate } from "./schema/validate.ts";
import { CONFIG_SHAPE } from "./shape.ts";
import { readSlips } from "./slips/reader.ts";

export interface Loaded {
  config: Config;
  /** Each is `FILE:LINE:COLUMN: warning: ...`. */
  warnings: string[];
}

export interface LoadOptions {
  /** Also refuse the mistakes that the Python tool ran with, which otherwise only warn. */
  pedantic?: boolean;
  /** Refuse a file whose meaning is in doubt, as the daemon has an earlier config to keep. */
  reload?: boolean;
}

export async function loadConfig(path: string, options?: LoadOptions): Promise<Loaded> {
  return parseConfig(readTextFile(path), path, options);
}

/** Rejects with a `Failure` whose message has every problem, one per line. */
export async function parseConfig(text: string, fileName: string, options: LoadOptions = {}): Promise<Loaded> {
  const document = await parseDocument(text, fileName);
  try {
    return await interpret(document, options, true);
  } catch (failure) {
    if (options.pedantic || options.reload) throw failure;
    // The value of a misspelt or misplaced key may be what fails, and such a key must not prevent a start.
    return interpret(document, options, false).catch(() => Promise.reject(failure));
  }
}

async function interpret(document: Document, options: LoadOptions, trustsGuesses: boolean): Promise<Loaded> {
  const { root, json: isJson } = document;
  const { pedantic = false, reload = false } = options;
  const problems = document.problems.afresh();
  problems.pedantic = pedantic;
  problems.refusesSlips = pedantic || reload;
  if (root.kind !== "map") {
    problems.error(root.offset, 'a config is a mapping with keys such as "vms" and "usbPassthrough"');
    throw problems.failure();
  }
  const places = new Places(problems, isJson);
  const { file, idleVms } = validate(readSlips(root, problems, { isJson, trustsGuesses }), places);
  const vms = new VmChecks(file, places);
  const selectors = new SelectorBuilder(file, places);
  const policy = await new PolicyBuilder(file, vms, selectors, places).build();
  const acpiTables = acpiTablesOf(file, vms);
  checkSettings(file, places);
  if (problems.failed) throw problems.failure();
  lintSelectors(policy, selectors.origins, places, comparesWithLegacy(file, places));

  const settings = withDefaults(file, CONFIG_SHAPE) as Config;
  const { general } = settings;
  if (!file.general?.api?.transports) general.api.transportsByDefault = true;
  const { enable, deauthorizeUnmatched, holdWhileLocked, promptTimeout } = settings.usbAuthorization;
  const usbAuthorization = { enable, deauthorizeUnmatched, holdWhileLocked, promptTimeout };
  const config = {
    vms: vms.list,
    ...idleVms,
    general,
    usbAuthorization,
    acpiTables,
    policy,
  };
  return { config, warnings: problems.warnings() };
}

function acpiTablesOf(file: ConfigFile, vms: VmChecks): AcpiTable[] {
  return (file.acpiPassthrough ?? []).flatMap((rule) =>
    vms
      .targetsOf(rule, "acpi")
      .flatMap((targetVm) =>
        (rule.allow ?? []).flatMap(({ acpiTable, setUser, setGroup }) =>
          acpiTable ? [{ targetVm, acpiTable, ...(setUser && { setUser }), ...(setGroup && { setGroup }) }] : [],
        ),
      ),
  );
}
