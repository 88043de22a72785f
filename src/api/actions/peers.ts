// Pairing with other machines.
import { listNames } from "../../common/text.ts";
import type { Peers } from "../../remote/peers.ts";
import type { Fields, Payload } from "../protocol/messages.ts";
import { type Call, perform, withWarnings } from "./call.ts";

const INVITATION_SECONDS = 600;

function change<T>(call: Call, what: string, work: (peers: Peers) => Promise<T>): Promise<T> {
  return perform(call, what, async () => work(await call.peers.load()));
}

export async function invitePeer(call: Call, fields: Fields<"peer_invite">): Promise<Payload<"peer_invite">> {
  const { peer, vms } = fields;
  const seconds = fields.seconds ?? INVITATION_SECONDS;
  const what = `invite ${peer} to ${listNames(vms)}`;
  const { warnings, ...invitation } = await change(call, what, (peers) => peers.invite(peer, vms, seconds));
  return { ...invitation, expires_in: seconds, ...withWarnings(warnings) };
}

export async function joinPeer(
  call: Call,
  { peer, secret, storage }: Fields<"peer_join">,
): Promise<Payload<"peer_join">> {
  const { vms, warnings } = await change(call, `pair with ${peer}`, (peers) =>
    peers.join(peer, secret, storage ?? false),
  );
  return { vms, ...withWarnings(warnings) };
}

export function setPeer(call: Call, { peer, vms, storage }: Fields<"peer_set">): Promise<Payload<"peer_set">> {
  const settings = { vms: vms ?? undefined, storage: storage ?? undefined };
  return change(call, `set ${JSON.stringify(settings)} for ${peer}`, (peers) =>
    peers.set(peer, settings).then(withWarnings),
  );
}

export function removePeer(call: Call, { peer }: Fields<"peer_remove">): Promise<void> {
  return change(call, `remove the peer ${peer}`, (peers) => peers.remove(peer));
}

export async function listPeers(call: Call): Promise<Payload<"peer_list">> {
  return { peers: (await call.peers.loaded?.list()) ?? [] };
}
