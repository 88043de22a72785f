import type { UsbDevice } from "../../../model/device.ts";
import { isPlainHub } from "../../../model/usb-classes.ts";
import { decideForHost } from "../../../policy/decide-usb.ts";
import { policyFor } from "../../../policy/host-conditions.ts";
import { type Journal, writeOrWarn } from "../../../state/journal.ts";
import type { DeviceRecord } from "../device-table.ts";
import { isHeldBy, isReleased } from "../goal.ts";
import type { Context, Owner } from "../owner.ts";
import type { Answers } from "./answers.ts";
import { allowedBecause, grantFor } from "./grants.ts";

type Needs = "config" | "host" | "table" | "handovers" | "savedAnswers" | "grants" | "planOf" | "openJournal" | "log";

/** When USB authorization is turned on, allows what the host is using, so that nobody is locked out. */
export class Enrolment implements Owner {
  /** Says that it was done in this boot, in case the answers cannot be saved. */
  private readonly journal: Journal<true>;

  constructor(
    private readonly context: Pick<Context, Needs>,
    private readonly answers: Pick<Answers, "rememberedForHost">,
  ) {
    this.journal = context.openJournal("enrolment");
  }

  configured(): void {
    const { config, table, savedAnswers, grants, log } = this.context;
    const { enable, deauthorizeUnmatched } = config().usbAuthorization;
    if (enable === (savedAnswers.isEnrolled || this.journal.get("done") === true)) return;
    const devices: UsbDevice[] = [];
    for (const record of enable && !deauthorizeUnmatched ? table.all() : []) {
      if (record.device.kind !== "usb" || !this.wouldLoseDriver(record, record.device)) continue;
      devices.push(record.device);
      grants.give(record, grantFor(allowedBecause("it was already in use when USB protection was turned on")));
      log.info(`Remembered ${record.device.label} as allowed, since it is in use as USB protection is turned on`);
    }
    writeOrWarn(log, () => savedAnswers.enrol(enable ? devices : null));
    writeOrWarn(log, () => (enable ? this.journal.set("done", true) : this.journal.delete("done")));
  }

  private wouldLoseDriver(record: DeviceRecord, device: UsbDevice): boolean {
    const { config, host, handovers, grants, planOf } = this.context;
    if (isPlainHub(device) || handovers.of(device.id) || !host.usbGuard.isAuthorized(device)) return false;
    // An answer for this once does not count, since it would not let the device in at the next boot.
    const policy = policyFor(config().policy, device, grants.find(record, "arrival")?.earlier);
    const onHost = decideForHost(policy, device, this.answers.rememberedForHost(device));
    const plan = planOf(record);
    const goesToVm = plan.verdict.to === "vm" && plan.verdict.rule?.chooseVm !== "running";
    const isForHost = !goesToVm || isHeldBy(plan, "start") || isReleased(plan);
    return isForHost && onHost.to !== "vm" && ["unmatched", "default"].includes(onHost.cause);
  }
}
