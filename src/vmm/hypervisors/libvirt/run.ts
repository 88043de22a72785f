import { readAttribute } from "../../../linux/sysfs.ts";
import type { VmRun } from "../../run.ts";
import type { LiveDomain } from "./domain-xml.ts";

/** libvirt names a domain's UUID on the command line of its QEMU. */
export function runOfDomain({ id, uuid }: LiveDomain): VmRun {
  return { id, owns: (pid) => readAttribute(`/proc/${pid}`, "cmdline")?.includes(`\0-uuid\0${uuid}\0`) ?? null };
}
