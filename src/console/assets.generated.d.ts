/** The page's files by URL path, written by scripts/bundle-page.ts. */
export const ASSETS: ReadonlyMap<string, { type: string; text: string }>;
