// Follows the server's events, and picks up where it left off after a break.

import { openSocket, Problem, request, Unreachable } from "./api.js";
import { pause } from "./polling.js";

/**
 * Fires "event" for each one, in `detail`; "changed" when somebody has changed something; and
 * "resumed" when anything may have changed unseen.
 */
export const feed = new EventTarget();

const MISSED_ALARMS = 1000;
const RETRY = { shortest: 500, longest: 4000 };

/** Where a proxy lets no socket through, the catching up alone keeps the page informed. */
export async function followEvents(signal, onBreak) {
  let cursor = null;
  let wait = RETRY.shortest;

  function deliver(event) {
    cursor = event.id;
    feed.dispatchEvent(new CustomEvent("event", { detail: event }));
  }

  while (!signal.aborted) {
    try {
      const limit = cursor === null ? 1 : MISSED_ALARMS;
      const query = { since: cursor, order: "newest", types: "alarm,warning", limit };
      const missed = await request("alarms", { query, signal });
      if (cursor !== null) missed.events.reverse().forEach(deliver);
      cursor = missed.last_id;
      feed.dispatchEvent(new Event("resumed"));
      if (await listen(cursor, deliver, signal)) wait = RETRY.shortest;
    } catch (error) {
      if (signal.aborted) return;
      if (!(error instanceof Problem || error instanceof Unreachable)) reportError(error);
      // The server's data was replaced or has aged out, so the old place means nothing.
      if (error.code === "cursor_ahead" || error.code === "cursor_expired") cursor = null;
    }
    onBreak();
    await pause(wait, signal);
    wait = Math.min(2 * wait, RETRY.longest);
  }
}

/** Gives up the socket, which may hang for minutes after the network has gone. */
export function reconnect() {
  feed.dispatchEvent(new Event("reconnect"));
}

/** Resolves when the socket ends, with whether it ever opened. */
function listen(since, deliver, signal) {
  return new Promise((resolve) => {
    const socket = openSocket("alarms", { since, types: "all" });
    const ended = new AbortController();
    const untilEnded = { signal: ended.signal };
    let opened = false;

    function end() {
      ended.abort();
      // Closing a socket that is still opening is reported as an error.
      if (socket.readyState === WebSocket.CONNECTING) socket.onopen = () => socket.close();
      else socket.close();
      resolve(opened);
    }

    function receive({ data }) {
      const frame = JSON.parse(data);
      // After a problem document the server closes, and the next catching up meets the cause.
      if (!("status" in frame)) deliver(frame);
    }

    socket.addEventListener("open", () => (opened = true), untilEnded);
    socket.addEventListener("message", receive, untilEnded);
    socket.addEventListener("close", end, untilEnded);
    signal.addEventListener("abort", end, untilEnded);
    feed.addEventListener("reconnect", end, untilEnded);
  });
}
