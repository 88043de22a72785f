import type { JSX } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { Icon } from "../controls/parts.tsx";

/** Whether each word of the query is in one of the texts. */
export function matches(query: string, texts: (string | null | undefined)[]): boolean {
  const text = texts.join(" ").toLowerCase();
  const words = query.toLowerCase().split(/\s+/);
  return words.every((word) => text.includes(word));
}

export function Search({ query, onSearch }: { query: string; onSearch(query: string): void }): JSX.Element {
  const input = useRef<HTMLInputElement>(null);
  useEffect(() => {
    const onKey = (event: KeyboardEvent): void => {
      if (event.key !== "/" || (event.target as Element).closest("dialog, [type=search]")) return;
      event.preventDefault();
      input.current?.focus();
      input.current?.select();
    };
    addEventListener("keydown", onKey);
    return () => removeEventListener("keydown", onKey);
  }, []);
  const goToFirst = (event: Event): void => {
    event.preventDefault();
    document.querySelector<HTMLElement>(".row [aria-expanded]")?.focus();
  };
  return (
    <search>
      <form onSubmit={goToFirst}>
        <Icon name="search" />
        <input
          ref={input}
          type="search"
          value={query}
          aria-label="Search"
          aria-keyshortcuts="/"
          placeholder="Search by name, id, serial or VM"
          autocapitalize="none"
          spellcheck={false}
          onInput={(event) => onSearch(event.currentTarget.value)}
        />
        <kbd>/</kbd>
      </form>
    </search>
  );
}
