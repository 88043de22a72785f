import { expect, test } from "vitest";
import { blockDevice, usbDevice } from "../../fakes/devices.ts";
import { decider, rule } from "../config/support.ts";

const LINK = "/dev/disk/by-id/usb-Stick_1";
const usbParent = usbDevice({ vendorId: "0781" });
const volume = (partition, fsLabel) => ({ partition, fsLabel, fsUuid: null, links: `${LINK}-part${partition}` });
const volumes = [volume(1, "OPEN"), volume(2, "SECRET")];
const disk = (partitions) => blockDevice({ usbParent, partition: null, fsLabel: null, links: LINK, partitions });
const DEVICES = {
  disk: disk(volumes),
  hidden: disk(null),
  first: blockDevice({ usbParent, ...volumes[0] }),
  second: blockDevice({ usbParent, ...volumes[1] }),
};

async function given(allow, deny) {
  const decide = await decider({ blockPassthrough: [rule("a", allow, { deny })] });
  return Object.keys(DEVICES).filter((name) => decide(DEVICES[name]).to === "vm");
}

test("a link allows just the disk or partition that it leads to", async () => {
  expect(await given({ link: LINK }, [])).toEqual(["disk", "hidden"]);
  expect(await given({ link: `${LINK}-part2` }, [])).toEqual(["second"]);
});

test.each([
  [{ label: "SECRET" }, ["first"]],
  [{ link: `${LINK}-part2` }, ["first"]],
  [{ link: LINK }, []],
  [{ link: `${LINK}0` }, ["disk", "hidden", "first", "second"]],
  [{ label: "SECRET", partition: 1 }, ["disk", "first", "second"]],
  [{ partition: 0 }, ["first", "second"]],
])("a deny of %j leaves %j", async (deny, left) => {
  expect(await given([{ vendorId: "0781" }, { partition: 1 }, { partition: 2 }], [deny])).toEqual(left);
});

test("a partition with a denied one inside it is not given", async () => {
  const decide = await decider({ blockPassthrough: [rule("a", { partition: 1 }, { deny: [{ label: "SECRET" }] })] });
  const outer = { ...DEVICES.first, partitions: [{ ...volumes[1], node: "/dev/sda2" }] };
  expect(decide(outer)).toMatchObject({
    to: "host",
    reason: expect.stringContaining("denies its partition /dev/sda2"),
  });
});
