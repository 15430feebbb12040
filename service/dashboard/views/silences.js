// The silences in force or to come, and the form that makes one.

import { operates, request } from "../api.js";
import { arrange, element } from "../dom.js";
import { badge, byWhom, field, moment, problemLine, timeInput, userText } from "../parts.js";
import { showsUtc } from "../preferences.js";
import { dateAndTime, namesIn } from "../wording.js";
import { openDialog } from "./dialog.js";

export function showSilences(page) {
  const { signal } = page;
  const mayAct = operates(page.access);
  const [problem, refusal] = [problemLine(), problemLine()];
  const list = element("ol.events");
  const none = element("p.muted", { hidden: true }, "Nothing is silenced.");
  const onclick = () => askForSilence("", signal, soon);
  let rows = new Map();

  function row({ id, streams, start, end, reason, active, created_by: by, unmatched }) {
    const finish = () => request(`silences/${id}`, { method: "DELETE" }).then(() => refusal.show(null), refusal.show).then(soon);
    const state = active ? badge("plain", "silenced", "In force") : badge("learning", "learning", "Planned");
    return element(
      "li",
      unmatched.length === streams.length ? badge("warning", "warning", "Covers no stream") : state,
      element("b", userText(streams.join("; "))),
      element("span", moment(start, dateAndTime(start)), " to ", moment(end, dateAndTime(end))),
      element("span.summary", reason && userText(reason), element("span.muted", byWhom(by)), unmatched.map(unmatchedNote)),
      mayAct && element("button", { type: "button", onclick: finish }, "End"),
    );
  }

  async function refresh() {
    const { silences } = await request("silences", { signal });
    const keyed = silences.map((each) => [`${each.id} ${each.active} ${each.unmatched} ${showsUtc()}`, each]);
    rows = new Map(keyed.map(([key, each]) => [key, rows.get(key) ?? row(each)]));
    arrange(list, [...rows.values()]);
    none.hidden = rows.size > 0;
    problem.show(null);
  }

  const add = mayAct && element("button.primary", { type: "button", onclick }, "New silence");
  page.setTitle("Silences");
  page.root.append(
    element("div.heading", element("h1", "Silences"), add),
    refusal.node,
    problem.node,
    element("div.card", list, none),
  );
  const soon = page.keepFresh(refresh, { every: 2000, onProblem: problem.show });
}

function unmatchedNote(pattern) {
  return element("div.warned", "No stream is called ", userText(pattern), "; capitals count.");
}

/** A stream's own name may hold a comma, so the longest run of parts that names one stays whole. */
async function patternsIn(text, signal) {
  const parts = text.split(/(?<=[,;])/);
  const patterns = [];
  while (parts.length) {
    const first = namesIn(parts[0])[0] ?? "";
    const { streams } = await request("streams", { query: { search: first.slice(0, 200), limit: 1000 }, signal });
    const run = (length) => parts.slice(0, length).join("").replace(/[,;]$/, "").trim();
    const length = parts.findLastIndex((_, place) => streams.some(({ id }) => id === run(place + 1))) + 1 || 1;
    patterns.push(run(length));
    parts.splice(0, length);
  }
  return patterns.filter(Boolean);
}

/** `name` is the stream's, or empty to ask for names. */
export function askForSilence(name, signal, onDone) {
  const streams = element("input", { name: "streams", required: true, value: name, readonly: Boolean(name) });
  const duration = element("input", { name: "duration", required: true, value: "2h" });
  const start = timeInput();
  const reason = element("input", { maxlength: 4000 });
  const effect =
    "Events are stored, but nobody is paged and nothing is learned as normal. An alarm that is " +
    "still open at the end is sent then.";
  const fields = [
    field("Streams", streams, !name && "With commas between; * stands for any text"),
    field("Duration", duration, "Such as 45 minutes, 1h30m or 2 days"),
    field("Start", start, "Leave it empty for now"),
    field("Reason", reason),
  ];
  openDialog({
    title: "Silence for maintenance",
    content: [element("p.muted", effect), element("div.fields", fields)],
    action: "Silence",
    signal,
    async submit() {
      if (!/[a-z]\s*$/i.test(duration.value)) throw new Error("Duration: expected a unit, as in 2h");
      const body = {
        streams: name ? [name] : await patternsIn(streams.value, signal),
        duration: duration.value.trim(),
        start: start.moment(),
        reason: reason.value.trim() || null,
      };
      await request("silences", { method: "POST", body });
      onDone();
    },
  });
}
