// The server's public routes. Every address is relative, so the page works under any prefix.

import { preference } from "./preferences.js";

/** Fires "unauthorized" and "unreachable". */
export const trouble = new EventTarget();

/** The server's refusal, from its problem document. */
export class Problem extends Error {
  constructor(status, document) {
    super(document.detail ?? `the server answered with status ${status}`);
    this.status = status;
    this.code = document.code;
  }
}

export class Unreachable extends Error {
  constructor() {
    super("the server does not answer");
  }
}

export const LONG_WAIT = 900_000;
const GATEWAY_FAILURES = [502, 503, 504];
// The Date header is good to a second, so a smaller difference is no sign of a wrong clock.
const LEAST_SKEW = 5000;
const WITHOUT_ROWS = { csv: /^.*\r\n$/, json: /,"samples":\[\]/, npy: /^.{0,80}'shape': \(0,/s };
let skew = 0;

/** The time by the server's clock, which the arrival times come from. */
export function serverNow() {
  return Date.now() + skew;
}

/** Whether the visitor may acknowledge, judge, write notes and silence. */
export function operates({ role }) {
  return role === "admin" || role === "operator";
}

export function streamPath(name) {
  return `streams/${encodeURIComponent(name)}`;
}

/** The reply as JSON, or as a Blob if `file` is set. */
export async function request(path, options = {}) {
  const { method = "GET", query, body, file, signal, patience = 30_000 } = options;
  const token = options.token ?? preference("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const isFile = body instanceof Blob;
  // A browser guesses a file's type by its name, and the server does better by its content.
  if (body) headers["Content-Type"] = isFile ? "application/octet-stream" : "application/json";
  let response, content;
  try {
    response = await fetch(address(path, query), {
      method,
      headers,
      body: isFile ? body : body && JSON.stringify(body),
      cache: "no-store",
      signal: AbortSignal.any([AbortSignal.timeout(patience), ...(signal ? [signal] : [])]),
    });
    noteClock(response);
    content = await (file && response.ok ? response.blob() : response.text());
  } catch {
    signal?.throwIfAborted();
    throw unreachable();
  }
  signal?.throwIfAborted();
  if (response.ok && (file || response.status === 204)) return content;
  const reply = parse(content);
  if (response.ok && reply) return reply;
  // A page that is not ours came from something in between, such as a proxy.
  if (response.ok || (!reply && GATEWAY_FAILURES.includes(response.status))) throw unreachable();
  if (response.status === 401) trouble.dispatchEvent(new Event("unauthorized"));
  throw new Problem(response.status, reply ?? {});
}

/** Saves a reply as a file. A plain link could not carry the token. */
export async function download(path, query, name) {
  const file = await request(path, { query, file: true, patience: LONG_WAIT });
  if (WITHOUT_ROWS[query.format]?.test(await file.slice(0, 2 ** 21).text())) {
    throw new Error("nothing is stored that matches, so no file was saved");
  }
  const href = URL.createObjectURL(file);
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** The token travels as a subprotocol: a socket takes no headers, and addresses get logged. */
export function openSocket(path, query) {
  const url = address(path, query);
  url.protocol = url.protocol.replace("http", "ws");
  const token = preference("token");
  const protocols = ["subspace-cusum"];
  if (token) {
    const encoded = btoa(token).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
    protocols.push(`bearer.${encoded}`);
  }
  return new WebSocket(url, protocols);
}

export function address(path, query = {}) {
  const url = new URL(path, location.origin + location.pathname);
  for (const [name, values] of Object.entries(query)) {
    for (const value of [values ?? []].flat()) url.searchParams.append(name, value);
  }
  return url;
}

function parse(text) {
  try {
    return JSON.parse(text);
  } catch {
    return null;
  }
}

function unreachable() {
  trouble.dispatchEvent(new Event("unreachable"));
  return new Unreachable();
}

function noteClock(response) {
  const difference = Date.parse(response.headers.get("date")) - Date.now();
  skew = Math.abs(difference) > LEAST_SKEW ? difference : 0;
}
