import { readTextFile } from "../common/text-file.ts";
import type { AcpiTable } from "../model/config.ts";
import { dropIdleVms } from "./build/idle-vms.ts";
import { PolicyBuilder } from "./build/rules.ts";
import { SelectorBuilder } from "./build/selectors.ts";
import { VmChecks } from "./build/vms.ts";
import type { Config } from "./config.ts";
import { lintSelectors } from "./lint/selectors.ts";
import { checkSettings, comparesWithLegacy } from "./lint/settings.ts";
import { parseDocument } from "./parse/document.ts";
import { checkKeys } from "./schema/keys.ts";
import { normalize, withDefaults } from "./schema/normalize.ts";
import { Places } from "./schema/places.ts";
import type { ConfigFile } from "./schema/schema.ts";
import { CONFIG_SHAPE } from "./schema/shape.ts";
import { dropRefused } from "./schema/validate.ts";
import { validateConfig } from "./schema/validators.generated.js";

export interface Loaded {
  config: Config;
  /** Each is `FILE:LINE:COLUMN: warning: ...`. */
  warnings: string[];
}

interface LoadOptions {
  /** For `check`: also refuse a JSON file whose rule names a VM that it does not list. */
  pedantic?: boolean;
}

export async function loadConfig(path: string, options?: LoadOptions): Promise<Loaded> {
  return parseConfig(readTextFile(path), path, options);
}

/** Rejects with a `Failure` whose message has every problem, one per line. */
export async function parseConfig(text: string, fileName: string, options: LoadOptions = {}): Promise<Loaded> {
  const { root, problems, json } = await parseDocument(text, fileName);
  if (root.kind !== "map") {
    throw problems.fatal(root.offset, 'a config is a mapping with keys such as "vms" and "usbPassthrough"');
  }
  const places = new Places(problems, json);
  checkKeys(root, CONFIG_SHAPE, "", places);
  const written = normalize(root, CONFIG_SHAPE, "", places) as Record<string, unknown> | undefined;
  if (!written) problems.warn(root.offset, 'the whole file is switched off by "enable" or "disable" at its top level');
  const idleVms = dropIdleVms(written ?? {}, places);
  const file = dropRefused(written ?? {}, validateConfig, CONFIG_SHAPE, places);
  const vms = new VmChecks(file, places, options.pedantic ?? false);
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
  const config = { vms: vms.list, ...idleVms, general, usbAuthorization, acpiTables, policy };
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
