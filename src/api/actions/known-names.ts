export { listNames } from "../../common/text.ts";
export { requireTag, requireVm } from "./select.ts";
