import type { Control, Offer } from "../../broker/control.ts";
import { Failure } from "../../common/failure.ts";
import type { Fields, Payload, Request, WireOffer } from "../protocol/messages.ts";
import { ruleOf } from "../protocol/wire.ts";
import type { Call } from "./call.ts";
import { onePerGroup } from "./select.ts";

/** A request for a reserved device is refused before it reaches the broker. */
function wireOffer(control: Control, ids: string[], { verb, vm, refusal }: Offer, request: Request): WireOffer {
  const failure = ids.map((id) => control.reservationRefusal(id)).find(Boolean) ?? refusal;
  return { verb, vm, request, refusal: failure && { code: failure.code, error: failure.message } };
}

function switchOffers(control: Control): WireOffer[] {
  const views = control.devices();
  return [...new Set(views.flatMap((view) => ruleOf(view)?.tag ?? []))].flatMap((tag) => {
    const ids = onePerGroup(views.filter((view) => ruleOf(view)?.tag === tag)).map(({ device }) => device.id);
    const requestFor = ({ vm }: Offer): Request => ({ action: "switch", tag, vm, host: vm === null });
    return control.switchOffers(ids).map((offer) => wireOffer(control, ids, offer, requestFor(offer)));
  });
}

function deviceOffers(control: Control, device: string, { permanent, scope }: Fields<"offers">): WireOffer[] {
  const kind = control.device(device)?.device.kind;
  if (!kind) throw new Failure("not_found", `no connected device has the id ${device}; status lists the ids`);
  const requestFor = ({ verb, vm }: Offer): Request => {
    if (verb === "detach" || verb === "release") return { action: `${kind}_${verb}`, device };
    if (verb === "allow") return { action: "usb_allow", device, vm };
    const lasts = verb === "lend_ahead" || (verb === "lend" && permanent);
    const attach = { action: `${kind}_attach` as const, device, vm };
    return lasts && kind !== "pci" ? { ...attach, action: `${kind}_attach`, permanent: true, scope } : attach;
  };
  const all = control.offers(device, permanent ?? false, { scope: scope ?? undefined });
  return all.map((offer) => wireOffer(control, [device], offer, requestFor(offer)));
}

export function offers({ control }: Call, fields: Fields<"offers">): Payload<"offers"> {
  const all = fields.device ? deviceOffers(control, fields.device, fields) : switchOffers(control);
  // QEMU does not announce that somebody else has freed a port.
  if (fields.refresh) for (const { vm, refusal } of all) if (vm && refusal) control.refreshVm(vm);
  return { offers: all };
}
