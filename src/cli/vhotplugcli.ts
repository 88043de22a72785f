import { main } from "./client/commands.ts";
import { exitAfter } from "./output.ts";

void exitAfter(main(process.argv.slice(2)));
