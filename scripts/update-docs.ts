// `npm run docs`: brings the manual's generated tables up to date.
import { readFileSync } from "node:fs";
import { manualPages, withCurrentTables } from "./doc-tables.ts";
import { writeIfChanged } from "./generate.ts";

for (const page of manualPages()) writeIfChanged(page, withCurrentTables(readFileSync(page, "utf8")));
