// Who changed what, newest first.

import { download, request } from "../api.js";
import { element, fill } from "../dom.js";
import { filterCard, streamInput } from "../filters.js";
import { icon } from "../icons.js";
import { alarmLink } from "../links.js";
import { choices, moment, problemLine, timeInput, userText } from "../parts.js";
import { dateAndTime, inZone, shownZone } from "../wording.js";

const ROWS = 50;
const LONGEST_VALUE = 300;
const ACTIONS = {
  create: "Created",
  retune: "Retuned",
  train: "Trained",
  activate: "Put a baseline back",
  rearm: "Re-armed",
  relearn: "Relearned",
  delete: "Deleted",
  review: "Reviewed",
  silence: "Silenced",
  end_silence: "Ended a silence",
  configure: "Changed options",
};

export function showAudit(page) {
  const { signal } = page;
  const [problem, refusal] = [problemLine(), problemLine()];
  const fields = {
    user: ["User", element("input", { placeholder: "Anyone", maxlength: 200 })],
    action: ["Action", choices({}, { "": "Any", ...ACTIONS })],
    stream: ["Stream", streamInput(signal, "Any, or a whole name")],
    from: ["From", timeInput()],
    to: ["To", timeInput()],
  };
  const filters = filterCard(page, fields, refusal, () => soon());
  const list = element("ol.events");
  const none = element("p.muted", { hidden: true }, "No change matches.");
  const more = element("button", { type: "button", hidden: true, onclick: grow }, "Show older");
  let wanted = ROWS;

  function grow() {
    wanted += 2 * ROWS;
    soon();
  }

  async function refresh() {
    const entries = [];
    let before = null;
    do {
      const query = { ...filters.values(), before, limit: Math.min(wanted - entries.length, 1000) };
      const found = await request("audit", { query, signal });
      entries.push(...found.entries);
      before = found.next;
    } while (before !== null && entries.length < wanted);
    fill(list, entries.map(row));
    [none.hidden, more.hidden] = [entries.length > 0, before === null];
    problem.show(null);
  }

  function save() {
    const query = { ...filters.values(), format: "csv", time_zone: shownZone() };
    download("audit", query, "audit.csv").then(() => refusal.show(null), refusal.show);
  }

  const saving = element("button", { type: "button", onclick: save }, icon("download"), "Download CSV");
  page.setTitle("Audit");
  page.root.append(
    element("div.heading", element("h1", "Audit"), saving),
    filters.node,
    refusal.node,
    problem.node,
    element("div.card", list, none, more),
  );
  const soon = page.keepFresh(refresh, { every: 15_000, onProblem: problem.show, concerns: () => false });
}

function row({ time, user, action, stream, subject, before, after }) {
  const alarm = action === "review" && [" ", element("a", { href: alarmLink(subject) }, `alarm ${subject}`)];
  const lines = Object.keys({ ...before, ...after }).map((name) => {
    const [old, now] = [before?.[name] ?? null, after?.[name] ?? null];
    const isChange = before && after && (old !== null || action === "retune");
    const sides = isChange ? [old, now] : [now ?? old].filter((value) => value !== null);
    const texts = sides.map((value) => (value === null ? (action === "retune" ? "default" : "none") : valueText(value)));
    return sides.length > 0 && element("div.muted", userText(`${name.replaceAll("_", " ")}: ${texts.join(" → ")}`));
  });
  return element(
    "li",
    moment(time, dateAndTime(time)),
    element("b.stream", userText(user)),
    element("span.stream", userText(stream ?? "")),
    element("span.summary", ACTIONS[action], alarm, lines),
  );
}

function valueText(value) {
  const text = typeof value === "string" ? inZone(value) : typeof value === "boolean" ? (value ? "yes" : "no") : JSON.stringify(value);
  return text.length > LONGEST_VALUE ? `${text.slice(0, LONGEST_VALUE)}…` : text;
}
