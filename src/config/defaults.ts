/** Also needed by commands that run without a config. */
export const DEFAULT_RUNTIME_DIR = "/run/vhotplug";
