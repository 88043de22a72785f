export type { VmDirectory } from "./hypervisor.ts";
