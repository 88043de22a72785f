// Checks of settings that depend on one another.
import type { Places } from "../schema/places.ts";
import type { ConfigFile } from "../schema/schema.ts";

const MAX_TCP_PORT = 65535;
const UNTIL_ENABLED = "until usbAuthorization.enable is true";

/** Only JSON can have been written for the Python tool. A file that asks for strict matching needs no comparison. */
export function comparesWithLegacy({ general }: ConfigFile, { isJson }: Places): boolean {
  return general?.matching === undefined ? isJson : general.matching === "legacy";
}

export function checkSettings(file: ConfigFile, places: Places): void {
  const { general, usbAuthorization: authorization } = file;
  const api = general?.api;
  if (api && api.enable !== false) {
    const namesGuests = api.allowedCids || api.grants?.vsock?.length || file.vms?.some(({ cid }) => cid);
    if (api.transports?.includes("vsock") && !namesGuests && !api.token && !api.tokenFile) {
      places.warn(api, "transports", "no guest may use the API over vsock; list those that should in allowedCids");
    }
    if (api.grants?.unix?.length && !api.unixSocketMode) {
      const fix = "to let the user at the seat answer prompts, write grants: {seat: [prompt]}";
      places.warn(api.grants, "unix", `grants.unix reaches nobody while the socket is private; ${fix}`);
    }
    if (api.transports?.includes("tcp") && (api.tcpPort ?? api.port ?? 0) > MAX_TCP_PORT) {
      places.error(api, "port", `general.api.port must be at most ${MAX_TCP_PORT} for TCP`);
    }
    if (api.token && api.tokenFile)
      places.error(api, "tokenFile", "general.api has both token and tokenFile; remove one");
  }
  if (authorization && authorization.enable === undefined && !places.isJson) {
    places.refuse(
      authorization,
      null,
      'usbAuthorization does not say whether it is on; add "enable: true" or "enable: false"',
    );
  }
  for (const key of ["hostDeny", "hostRules"] as const) {
    if (!authorization?.[key]?.length || authorization.enable) continue;
    places.warn(authorization, key, `${key} blocks nothing ${UNTIL_ENABLED}`);
  }
  if (authorization?.holdWhileLocked && !authorization.enable) {
    places.warn(authorization, "holdWhileLocked", `holdWhileLocked has no effect ${UNTIL_ENABLED}`);
  } else if (authorization?.holdWhileLocked && !authorization.exemptWhileLocked?.length) {
    const message =
      "if the keyboard fails at the lock screen, no other can be plugged in; list a spare one in exemptWhileLocked";
    places.warn(authorization, "holdWhileLocked", message);
  }
  file.pciPassthrough?.forEach((rule) => {
    const key = rule.stopDesktop ? "stopDesktop" : !rule.targetVm && rule.allowedVms?.length ? "allowedVms" : null;
    if (key && !rule.returnToHost) places.error(rule, key, `${key} needs "returnToHost: true" in a PCI rule`);
    if (rule.autoOvmf && !(general?.ovmfCode && general.ovmfVars)) {
      places.warn(rule, "autoOvmf", "autoOvmf needs general.ovmfCode and general.ovmfVars");
    }
    if (rule.pciIommuAddAll && rule.pciIommuSkipIfShared) {
      places.warn(rule, "pciIommuAddAll", "pciIommuAddAll has no effect beside pciIommuSkipIfShared; remove one");
    }
  });
}
