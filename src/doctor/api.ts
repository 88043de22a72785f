import { existsSync, lstatSync } from "node:fs";
import { dirname } from "node:path";
import { readTokenFile } from "../api/access/token.ts";
import { connectionError } from "../api/transport/listeners.ts";
import { messageOf } from "../common/failure.ts";
import { groupId, userId } from "../linux/accounts.ts";
import { MAX_SOCKET_PATH_BYTES } from "../linux/sockets/socket.ts";
import type { ApiConfig } from "../model/config.ts";
import { error, type Finding, ok, warning } from "../model/finding.ts";
import { checkFolder } from "./machine.ts";

const CHECK = "api";
const KEY = "general.api.unixSocket";

export async function checkApi(api: ApiConfig): Promise<Finding[]> {
  if (!api.enable) return [ok(CHECK, "the API is off")];
  if (api.transports.length === 0) {
    return [
      warning(CHECK, "the API has no transport, so vhotplugcli cannot connect", "set general.api.transports to [unix]"),
    ];
  }
  const token = api.tokenFile === undefined ? [] : [checkToken(api.tokenFile)];
  if (!api.transports.includes("unix")) return token;
  return [...token, ...checkOwners(api), await checkSocket(api.unixSocket)];
}

function checkToken(path: string): Finding {
  try {
    readTokenFile(path);
    return ok(CHECK, `${path} holds a token`);
  } catch (cause) {
    return error(CHECK, messageOf(cause), "put a secret into that file, or correct general.api.tokenFile");
  }
}

function checkOwners({ unixSocketUser, unixSocketGroup }: ApiConfig): Finding[] {
  const missing = (what: string, name: string | undefined, lookUp: typeof userId, key: string): Finding[] =>
    name === undefined || lookUp(name) !== null
      ? []
      : [error(CHECK, `there is no ${what} "${name}"`, `create it with ${what}add, or correct ${key}`)];
  return [
    ...missing("user", unixSocketUser, userId, `${KEY}User`),
    ...missing("group", unixSocketGroup, groupId, `${KEY}Group`),
  ];
}

async function checkSocket(path: string): Promise<Finding> {
  if (Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES) {
    return error(CHECK, `${path} is too long for a socket`, `shorten ${KEY} to ${MAX_SOCKET_PATH_BYTES} bytes`);
  }
  if (existsSync(path) && !lstatSync(path).isSocket()) {
    return error(CHECK, `${path} exists and is not a socket`, `remove it, or change ${KEY}`);
  }
  const errno = await connectionError(path);
  if (errno === undefined) return ok(CHECK, `a daemon listens on ${path}`);
  if (errno === "EACCES") {
    return warning(CHECK, `this user may not use ${path}`, `use sudo, or join the vhotplug group (${KEY}Group)`);
  }
  if (errno === "EAGAIN") return error(CHECK, `the daemon on ${path} is stuck`, "systemctl restart vhotplug");
  const folder = checkFolder(CHECK, dirname(path), KEY);
  return folder.level === "ok" ? warning(CHECK, `no daemon listens on ${path}`, "systemctl start vhotplug") : folder;
}
