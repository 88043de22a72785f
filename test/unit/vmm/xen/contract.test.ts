import { vi } from "vitest";
import { run } from "../../../../src/common/run.ts";
import { followEvents } from "../../../../src/vmm/hypervisors/xen/event-feed.ts";
import { ScriptedXen } from "../../../fakes/hypervisors/xen.ts";
import { backendContract } from "../../../support/contract/suite.ts";
import { worldRig } from "../../../support/contract/world-rig.ts";

vi.mock("../../../../src/common/run.ts");
vi.mock("../../../../src/vmm/hypervisors/xen/event-feed.ts");

for (const kind of ["usb", "pci"] as const) {
  backendContract(`a scripted Xen, with ${kind} devices,`, () => {
    const xen = new ScriptedXen();
    vi.mocked(run).mockImplementation(xen.run);
    vi.mocked(followEvents).mockImplementation(xen.follow);
    const reservedPorts = ({ controllers }) => controllers.flatMap(({ ports }) => ports).filter(Boolean);
    return worldRig({
      config: { name: "vm", type: "xen", domain: "guest" },
      kind,
      start: () => xen.create("guest", { type: "hvm" }),
      stop: () => xen.destroy(xen.domains[0]),
      freeze: () => Object.assign(xen, { frozen: true }),
      thaw: () => Object.assign(xen, { frozen: false }),
      holds: () => xen.domains.flatMap((domain) => [...reservedPorts(domain), ...domain.cards]),
      addressOf: ({ sysName }) => sysName,
      plugged: (device) => xen.plugged.push(device),
      unplugged: (device) => xen.plugged.splice(xen.plugged.indexOf(device), 1),
    });
  });
}
