// The patterns that a stream remembers, and an admin's means of forgetting one.

import { request, streamPath } from "../api.js";
import { arrange, element } from "../dom.js";
import { card, userText } from "../parts.js";
import { openDialog } from "./dialog.js";

export function patternCard({ subject, access, signal }, refresh) {
  const path = streamPath(subject);
  const list = element("ol.events");
  const node = card("Remembered patterns", list);
  let rows = new Map();

  function forget(name) {
    openDialog({
      title: ["Forget ", userText(name), "?"],
      content: element("p", "Its weak repeats are no longer looked for, and alarms no longer carry its name."),
      action: "Forget",
      tone: "danger",
      signal,
      async submit() {
        const held = Object.entries((await request(path)).settings.patterns ?? {});
        const kept = held.filter(([other]) => other !== name);
        await request(path, { method: "PATCH", body: { patterns: kept.length ? Object.fromEntries(kept) : null } });
        refresh();
      },
    });
  }

  function row(name) {
    const button = element("button", { type: "button", onclick: () => forget(name) }, "Forget");
    return element("li", element("span.summary", userText(name)), access.role === "admin" && button);
  }

  function show({ settings }) {
    rows = new Map(Object.keys(settings.patterns ?? {}).map((name) => [name, rows.get(name) ?? row(name)]));
    arrange(list, [...rows.values()]);
    node.hidden = !rows.size;
  }

  return { node, show };
}
