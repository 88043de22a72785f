export { NeedsRestart } from "./failures.ts";
