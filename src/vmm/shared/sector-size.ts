export { largeSectorBytes } from "./disks.ts";
