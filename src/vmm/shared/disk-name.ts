export { diskLetters } from "./disks.ts";
