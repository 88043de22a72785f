import { ScriptedLibvirt } from "../../../fakes/hypervisors/libvirt.ts";
import { backendContract } from "../../../support/contract/suite.ts";
import { worldRig } from "../../../support/contract/world-rig.ts";

backendContract("a scripted libvirt", () => {
  const libvirt = new ScriptedLibvirt();
  const domain = libvirt.define("guest");
  return worldRig({
    config: { name: "vm", type: "libvirt", domain: "guest", uri: libvirt.uri },
    start: () => libvirt.start(domain),
    stop: () => libvirt.stop(domain),
    freeze: () => libvirt.down(),
    thaw: () => libvirt.up(),
    holds: () => domain.devices.map((xml) => /bus='\d+' device='\d+'/.exec(xml)[0]),
    addressOf: ({ bus, devnum }) => `bus='${bus}' device='${devnum}'`,
  });
});
