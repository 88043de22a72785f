// The C library's socket calls, for the kinds of socket that Node cannot open itself.
import { libcFunction } from "./libc.ts";

export const SOCK_STREAM = 1;
export const SOCK_DGRAM = 2;
export const SOCK_NONBLOCK = 0x800;

type Call = ReturnType<typeof libcFunction>;

export const socket: Call = libcFunction("int socket(int, int, int)");
export const bind: Call = libcFunction("int bind(int, void *, unsigned int)");
export const connect: Call = libcFunction("int connect(int, void *, unsigned int)");
export const setsockopt: Call = libcFunction("int setsockopt(int, int, int, void *, int)");
