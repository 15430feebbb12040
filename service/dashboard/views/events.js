// Every stream's events.

import { element } from "../dom.js";
import { EventHistory } from "../event-history.js";
import { problemLine } from "../parts.js";
import { eventList } from "./event-list.js";

const CHOICES = { all: "All events", "alarm,clear": "Alarms", warning: "Warnings" };

export function showEvents(page) {
  const problem = problemLine();
  const options = Object.entries(CHOICES).map(([value, text]) =>
    element("option", { value }, text),
  );
  const choice = element("select", { "aria-label": "Kind of event", onchange: choose }, options);
  const list = eventList({ step: 50, namesStreams: true, refresh: () => soon() });
  const newHistory = () => new EventHistory({ types: choice.value, signal: page.signal });
  let history = newHistory();

  function choose() {
    history = newHistory();
    soon();
  }

  async function refresh() {
    const reading = history;
    await reading.refresh();
    await list.show(reading);
    problem.show(null);
  }

  page.setTitle("Events");
  page.root.append(
    element("div.heading", element("h1", "Events"), choice),
    problem.node,
    element("div.card", list.nodes),
  );
  const soon = page.keepFresh(refresh, { every: 15_000, onProblem: problem.show });
}
