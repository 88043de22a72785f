/** Also needed by commands that run without a config. */
export const DEFAULT_RUNTIME_DIR = "/run/vhotplug";
/** Below 1024, so that no ordinary user of a guest can stand in for the agent. */
export const DEFAULT_USBIP_PORT = 324;
