// Every stream's events, narrowed by kind, stream, verdict and time.

import { download } from "../api.js";
import { element } from "../dom.js";
import { EventHistory } from "../event-history.js";
import { filterCard, streamInput, withStreamResolved } from "../filters.js";
import { icon } from "../icons.js";
import { choices, problemLine, timeInput } from "../parts.js";
import { shownZone } from "../wording.js";
import { eventList } from "./event-list.js";

const KINDS = { all: "All events", "alarm,clear": "Alarms", warning: "Warnings" };
const VERDICTS = { "": "Any", none: "Not judged", real: "Real", normal: "Normal" };

export function showEvents(page) {
  const { signal } = page;
  const [problem, refusal] = [problemLine(), problemLine()];
  const fields = {
    types: ["Kind", choices({ "aria-label": "Kind of event" }, KINDS)],
    stream: ["Stream", streamInput(signal)],
    verdict: ["Verdict", choices({}, VERDICTS)],
    from: ["From", timeInput()],
    to: ["To", timeInput()],
  };
  const filters = filterCard(page, fields, refusal, () => soon());
  const empty = "Nothing has happened yet that matches.";
  const list = eventList({ step: 50, namesStreams: true, refresh: () => soon(), empty });
  let [history, historyOf] = [null, null];

  async function save() {
    const query = await withStreamResolved(filters.values(), signal);
    await download("alarms", { ...query, format: "csv", time_zone: shownZone() }, "events.csv");
    refusal.show(null);
  }

  async function refresh() {
    const asked = filters.values();
    if (historyOf !== JSON.stringify(asked)) {
      history = new EventHistory({ ...(await withStreamResolved(asked, signal)), signal });
      historyOf = JSON.stringify(asked);
    }
    await history.refresh();
    await list.show(history);
    problem.show(null);
  }

  const onclick = () => save().catch(refusal.show);
  const saving = element("button", { type: "button", onclick }, icon("download"), "Download CSV");
  page.setTitle("Events");
  page.root.append(
    element("div.heading", element("h1", "Events"), saving),
    filters.node,
    refusal.node,
    problem.node,
    element("div.card", list.nodes),
  );
  const soon = page.keepFresh(refresh, { every: 15_000, onProblem: problem.show });
}
