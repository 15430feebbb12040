// What goes on behind every page: the connection's pulse, and news of alarms.

import { request, trouble, Unreachable } from "./api.js";
import { element, fill } from "./dom.js";
import { feed, followEvents, reconnect } from "./feed.js";
import { showAlarmCount, showConnection, showQueueCount } from "./header.js";
import { icon } from "./icons.js";
import { alarmLink, currentPlace } from "./links.js";
import { userText } from "./parts.js";
import { poll } from "./polling.js";
import { changes } from "./preferences.js";
import { capitalised, count, explanation, timeOfDay } from "./wording.js";

const PULSE = { every: 2000, patience: 8000 };

export function watchServer(signal) {
  let lastAnswer = null;
  let lost = false;
  let lastChange = null;

  async function takePulse() {
    try {
      const read = (path, query) => request(path, { query, signal, patience: PULSE.patience });
      const [page, queue] = await Promise.all([
        read("streams", { state: "alarm", limit: 1 }),
        read("alarms", { acknowledged: false, types: "all", before: 0 }),
      ]);
      showAlarmCount(page.total);
      showQueueCount(queue.count);
      if (lastChange !== queue.last_change) feed.dispatchEvent(new Event("changed"));
      lastChange = queue.last_change;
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
  feed.addEventListener("changed", check, { signal });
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
  let newest = null;

  function dismiss() {
    unseen = 0;
    place.replaceChildren();
  }

  function announce({ detail: event }) {
    const { page, subject } = currentPlace();
    // A stream's own page shows the alarm anyway.
    const isNews = event.type === "alarm" && !(page === "streams" && subject === event.stream);
    if (event.silenced || !(isNews || event.code === "silence_ended")) return;
    newest = event;
    if (!unseen++) place.append(icon("alarm"), text, close);
    draw();
  }

  function draw() {
    if (!unseen) return;
    const href = alarmLink(newest.alarm ?? newest.id);
    const link = element("a", { href }, "Alarm on ", userText(newest.stream));
    const others = unseen > 1 && [", and ", element("a", { href: "#/queue" }, more(unseen - 1))];
    const why = element("div", userText(explanation(newest) ?? capitalised(newest.message ?? "")));
    fill(text, link, why, element("div.muted", `at ${timeOfDay(newest.time)}`, others));
  }

  changes.addEventListener("change", draw, { signal });
  text.addEventListener("click", ({ target }) => target.closest("a") && setTimeout(dismiss));
  feed.addEventListener("event", announce, { signal });
  signal.addEventListener("abort", dismiss);
}

function more(alarms) {
  return count(alarms, "earlier alarm");
}
