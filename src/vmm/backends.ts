export { openBackend } from "./registry.ts";
