// What goes on behind every page: the connection's pulse, and news of alarms.

import { request, trouble, Unreachable } from "./api.js";
import { element, fill } from "./dom.js";
import { feed, followEvents, reconnect } from "./feed.js";
import { showAlarmCount, showConnection } from "./header.js";
import { icon } from "./icons.js";
import { alarmLink, currentPlace } from "./links.js";
import { userText } from "./parts.js";
import { poll } from "./polling.js";
import { count, explanation, timeOfDay } from "./wording.js";

const PULSE = { every: 2000, patience: 8000 };

export function watchServer(signal) {
  let lastAnswer = null;
  let lost = false;

  async function takePulse() {
    try {
      const query = { state: "alarm", limit: 1 };
      const page = await request("streams", { query, signal, patience: PULSE.patience });
      showAlarmCount(page.total);
      showConnection(null);
      if (lost) feed.dispatchEvent(new Event("resumed"));
      [lastAnswer, lost] = [Date.now(), false];
    } catch (error) {
      if (signal.aborted) return;
      if (!lost && error instanceof Unreachable) reconnect();
      lost = true;
      showConnection({ cause: error.message, since: lastAnswer });
    }
  }

  const soon = poll(takePulse, { every: PULSE.every, signal, whileHidden: true });
  const check = () => lost || soon();
  trouble.addEventListener("unreachable", check, { signal });
  feed.addEventListener("event", check, { signal });
  feed.addEventListener("resumed", check, { signal });
  window.addEventListener("online", soon, { signal });
  announceAlarms(signal);
  followEvents(signal, check);
}

/** The notice stays until it is dismissed, so an alarm that has cleared since is not missed. */
function announceAlarms(signal) {
  const place = document.getElementById("announcement");
  const text = element("div");
  const attributes = { type: "button", "aria-label": "Dismiss", onclick: dismiss };
  const close = element("button.quiet", attributes, icon("close"));
  let unseen = 0;

  function dismiss() {
    unseen = 0;
    place.replaceChildren();
  }

  function announce({ detail: event }) {
    const { page, subject } = currentPlace();
    // A stream's own page shows the alarm anyway.
    if (page === "streams" && subject === event.stream) return;
    if (event.type !== "alarm" || event.silenced) return;
    const link = element("a", { href: alarmLink(event.id) }, "Alarm on ", userText(event.stream));
    const others = unseen > 0 && [", and ", element("a", { href: "#/events" }, more(unseen))];
    const why = element("div", userText(explanation(event) ?? ""));
    fill(text, link, why, element("div.muted", `at ${timeOfDay(event.time)}`, others));
    if (!unseen++) place.append(icon("alarm"), text, close);
  }

  text.addEventListener("click", ({ target }) => target.closest("a") && setTimeout(dismiss));
  feed.addEventListener("event", announce, { signal });
  signal.addEventListener("abort", dismiss);
}

function more(alarms) {
  return count(alarms, "earlier alarm");
}
