import { vi } from "vitest";
import { run } from "../../../../src/common/run.ts";
import { followEvents } from "../../../../src/vmm/shared/event-feed.ts";
import { scratchFolder } from "../../../fakes/device-files.ts";
import { ScriptedLibvirt } from "../../../fakes/hypervisors/libvirt.ts";
import { backendContract } from "../../../support/contract/suite.ts";
import { worldRig } from "../../../support/contract/world-rig.ts";

vi.mock("../../../../src/common/run.ts");
vi.mock("../../../../src/vmm/shared/event-feed.ts");

backendContract("a scripted libvirt", () => {
  const libvirt = new ScriptedLibvirt();
  vi.mocked(run).mockImplementation(libvirt.run);
  vi.mocked(followEvents).mockImplementation(libvirt.follow);
  const domain = libvirt.define("guest");
  return worldRig({
    config: { name: "vm", type: "libvirt", domain: "guest" },
    general: { runtimeDir: scratchFolder() },
    start: () => libvirt.start(domain),
    stop: () => libvirt.stop(domain),
    freeze: () => Object.assign(libvirt, { daemon: "frozen" }),
    thaw: () => Object.assign(libvirt, { daemon: "up" }),
    holds: () => domain.devices.map((xml) => /bus='\d+' device='\d+'/.exec(xml)[0]),
    addressOf: ({ bus, devnum }) => `bus='${bus}' device='${devnum}'`,
  });
});
