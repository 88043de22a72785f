/** Journals that outlive a broker, as the real ones outlive the daemon. Values pass through JSON, as there. */
export function memoryJournals() {
  const journals = new Map();
  return (name) => {
    if (!journals.has(name)) journals.set(name, new Map());
    const values = journals.get(name);
    return {
      get: (key) => (values.has(key) ? JSON.parse(values.get(key)) : undefined),
      set: (key, value) => void values.set(key, JSON.stringify(value)),
      delete: (key) => void values.delete(key),
      entries: () => [...values].map(([key, text]) => [key, JSON.parse(text)]),
    };
  };
}

export function memoryLog() {
  const lines = [];
  const at = (level) => (message) => void lines.push(`${level} ${message}`);
  return { lines, debug: at("debug"), info: at("info"), warn: at("warn"), error: at("error") };
}
