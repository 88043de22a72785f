export { requirePresent } from "../linux/sysfs.ts";
