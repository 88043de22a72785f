import type { Answer, Pair, Request, Welcome } from "./schema.ts";

export function isWelcome(value: unknown): value is Welcome;
export function isRequest(value: unknown): value is Request;
export function isAnswer(value: unknown): value is Answer;
export function arePairs(value: unknown): value is Pair[];
