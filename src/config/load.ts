import { readTextFile } from "../common/text-file.ts";
import type { AcpiTable, GeneralConfig } from "../model/config.ts";
import type { Config } from "./config.ts";
import { parseDocument } from "./document.ts";
import { lintSelectors } from "./lint-selectors.ts";
import { withDefaults } from "./normalize.ts";
import { Places } from "./places.ts";
import { PolicyBuilder } from "./rules.ts";
import type { ConfigFile } from "./schema.ts";
import { checkSettings } from "./settings.ts";
import { CONFIG_SHAPE, validate } from "./validate.ts";
import { Vms } from "./vms.ts";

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
export async function parseConfig(
  text: string,
  fileName: string,
  { pedantic = false, reload = false }: LoadOptions = {},
): Promise<Loaded> {
  const { root, problems, json } = await parseDocument(text, fileName);
  problems.pedantic = pedantic;
  problems.refusesSlips = pedantic || reload;
  const places = new Places(problems, json);
  const file = validate(root, places);
  const vms = new Vms(file, places);
  const builder = new PolicyBuilder(file, vms, places);
  const policy = await builder.build();
  const acpiTables = acpiTablesOf(file, vms);
  checkSettings(file, places);
  if (problems.failed) throw problems.failure();
  lintSelectors(policy, builder.origins, places, file.general?.matching);

  const { general: generalShape, usbAuthorization: authorizationShape } = CONFIG_SHAPE.properties ?? {};
  const general = withDefaults(file.general, generalShape) as GeneralConfig;
  const { enable, deauthorizeUnmatched, promptTimeout } = withDefaults(
    file.usbAuthorization,
    authorizationShape,
  ) as Config["usbAuthorization"];
  const usbAuthorization = { enable, deauthorizeUnmatched, promptTimeout };
  return { config: { vms: vms.list, general, usbAuthorization, acpiTables, policy }, warnings: problems.warnings() };
}

function acpiTablesOf(file: ConfigFile, vms: Vms): AcpiTable[] {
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
