// How the connectors stand, on the first page. It stands above the streams only while one is down.

import { request } from "../api.js";
import { element, fill } from "../dom.js";
import { badge, moment, userText } from "../parts.js";
import { ago } from "../wording.js";

function state(connected) {
  if (connected === null) return badge("plain", "pause", "Not tried yet");
  return connected ? badge("monitoring", "monitoring", "Connected") : badge("warning", "warning", "Not connected");
}

function row({ name, address, connected, last_reading: read, last_error: error, last_error_time: failed }) {
  return element(
    "li",
    state(connected),
    element("b", userText(name)),
    element("span.muted", userText(address), read && [", last reading ", moment(read, ago(read))]),
    error && element("span.summary", "Last error ", moment(failed, ago(failed)), ": ", userText(error)),
  );
}

export function connectorsCard(page, streams) {
  const list = element("ol.events");
  const elsewhere = element("p.muted", "Another front end runs them.");
  const parts = [element("h2", "Connectors"), list, elsewhere];
  const node = element("section.card", { "aria-label": "Connectors", hidden: true }, parts);

  async function refresh() {
    const { connectors, standby } = await request("connectors", { signal: page.signal });
    node.hidden = !connectors.length && !standby;
    elsewhere.hidden = !standby;
    const isDown = connectors.some(({ connected }) => connected === false);
    if (isDown !== (node.nextSibling === streams)) streams[isDown ? "before" : "after"](node);
    // A selection is somebody copying an error.
    if (getSelection().isCollapsed || !list.contains(getSelection().anchorNode)) fill(list, connectors.map(row));
  }

  page.keepFresh(refresh, { every: 3000 });
  return node;
}
