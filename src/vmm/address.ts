export { mistakeInAddress } from "./registry.ts";
