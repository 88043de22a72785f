import type { Timer } from "../../../common/timer.ts";
import type { UsbStreams } from "../../../model/usb-stream.ts";
import type { Monitor } from "../../qmp/monitor.ts";
import { readEntries } from "../../qmp/objects.ts";
import { refusalOf } from "../../qmp/qmp.ts";
import { addStream, hasMigratedAway, streamHandle, streamIdIn } from "../../qmp/usb-redir.ts";
import { unless } from "../../shared/failures.ts";
import { removeEntry } from "./entries.ts";
import { UsbPorts } from "./usb-ports.ts";

/** A QEMU whose state was saved can be continued, which it announces only to a client that is connected. */
const CONTINUE_CHECK_MS = 2000;

export function qemuStreams(monitor: Monitor, recheck: Timer, changed: () => void): UsbStreams {
  const isStillAway = (): Promise<boolean> => monitor.use(hasMigratedAway).catch(() => false);
  return {
    list: () =>
      monitor
        .use(async (qmp) => {
          if (!(await hasMigratedAway(qmp))) {
            return (await readEntries(qmp)).flatMap(({ handle }) => streamIdIn(handle) ?? []);
          }
          recheck.poll(CONTINUE_CHECK_MS, isStillAway, changed);
          return null;
        })
        .catch(unless("vm_down")),
    add: (id, speed) =>
      monitor.use(async (qmp) => {
        const port = (await UsbPorts.read(qmp)).choose({ speed });
        const place = { id: streamHandle(id), bus: port?.bus, port: port?.name };
        return addStream(qmp, id, async (device) => refusalOf(await qmp.send("device_add", { ...device, ...place })));
      }),
    async remove(id) {
      await monitor.use((qmp) => removeEntry(qmp, { handle: streamHandle(id), kind: "usb" }, 0));
    },
  };
}
