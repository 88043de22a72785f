import type { IncomingMessage, ServerResponse } from "node:http";
import { ASSETS } from "./assets.generated.js";

const CONTENT_SECURITY_POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
].join("; ");

const HEADERS = {
  "Content-Security-Policy": CONTENT_SECURITY_POLICY,
  "Cross-Origin-Opener-Policy": "same-origin",
  "Cross-Origin-Resource-Policy": "same-origin",
  "Referrer-Policy": "no-referrer",
  "X-Content-Type-Options": "nosniff",
  "Cache-Control": "no-store",
  Connection: "close",
};

export function sendText(response: ServerResponse, status: number, text: string, type = "text/plain"): void {
  response.writeHead(status, {
    ...HEADERS,
    "Content-Type": `${type}; charset=utf-8`,
    "Content-Length": Buffer.byteLength(text),
  });
  response.end(text);
}

/** The files are the same for everybody and say nothing about the machine, so they need no token. */
export function serveAsset(request: IncomingMessage, response: ServerResponse): void {
  const asset = ASSETS.get(request.url?.split("?")[0] ?? "");
  if (asset === undefined) {
    sendText(response, 404, "There is no such page. Run `vhotplugcli console` for the link.\n");
  } else if (request.method === "GET" || request.method === "HEAD") {
    sendText(response, 200, asset.text, asset.type);
  } else {
    sendText(response.setHeader("Allow", "GET, HEAD"), 405, "The console only serves its page here.\n");
  }
}
