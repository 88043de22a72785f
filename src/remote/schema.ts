// What paired machines say to each other, and what each stores of the other. Runs at build time only.
import { type Static, Type } from "@sinclair/typebox";
import { MAX_VMS, REFUSALS } from "./protocol.ts";

const hex = (bytes: number) => Type.String({ pattern: `^[0-9a-f]{${2 * bytes}}$` });
const text = Type.String({ minLength: 1, maxLength: 256 });
const vm = Type.String({ pattern: "^\\P{C}{1,128}$" });
const id = Type.Integer({ minimum: 0 });

/** The VM's machine sends this once, on a connection that has shown the secret of an invitation. */
const WELCOME = Type.Object({
  id: hex(16),
  key: hex(32),
  vms: Type.Array(vm, { maxItems: MAX_VMS, uniqueItems: true }),
});

const REQUEST = Type.Union([
  Type.Object({ id, ask: Type.Literal("state"), vm }),
  Type.Object({
    id,
    ask: Type.Literal("plug"),
    vm,
    label: text,
    speed: Type.Number({ minimum: 0, maximum: 5000 }),
    isStorage: Type.Optional(Type.Boolean()),
  }),
]);

/** A refusal has no text, since the hypervisor's words can name other VMs, devices and files. */
const ANSWER = Type.Union([
  Type.Object({ is: Type.Literal("running"), id, run: text, identity: Type.Optional(hex(32)) }),
  Type.Object({ is: Type.Literal("plugged"), id, ticket: hex(16), key: hex(32) }),
  Type.Object({ is: Type.Literal("refused"), id, code: Type.Unsafe<Refusal>({ enum: Object.keys(REFUSALS) }) }),
  Type.Object({ is: Type.Literal("changed"), vm }),
]);

const PAIR = Type.Object({
  ...WELCOME.properties,
  /** For `to`, it is the peer's address too. */
  name: text,
  /** Whether devices go to the peer, or come from it. */
  direction: Type.Unsafe<"to" | "from">({ enum: ["to", "from"] }),
  storage: Type.Optional(Type.Boolean()),
  /** This machine has joined itself. */
  isOwn: Type.Optional(Type.Boolean()),
  /** The VM that each name stood for when it was first seen. The device's machine has only a hash of the identity. */
  known: Type.Optional(Type.Array(Type.Object({ vm, identity: Type.String() }))),
});

export type Refusal = keyof typeof REFUSALS;
export type Welcome = Static<typeof WELCOME>;
export type Request = Static<typeof REQUEST>;
export type Answer = Static<typeof ANSWER>;
export type Pair = Static<typeof PAIR>;

export const published: Record<string, object> = {};
export const validators: Record<string, object> = {
  isWelcome: WELCOME,
  isRequest: REQUEST,
  isAnswer: ANSWER,
  arePairs: Type.Array(PAIR),
};
export const ajvOptions = { allErrors: false, messages: false };
