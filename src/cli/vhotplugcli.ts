import { main } from "./client/main.ts";
import { exitAfter } from "./output.ts";

void exitAfter(main(process.argv.slice(2)));
