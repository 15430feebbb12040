// What people have said of an alarm, and an operator's means of saying it.

import { operates, request } from "../api.js";
import { element, fill } from "../dom.js";
import { feed } from "../feed.js";
import { byWhom, card, field, moment, problemLine, userText } from "../parts.js";
import { capitalised, dateAndTime } from "../wording.js";
import { openDialog } from "./dialog.js";

export function reviewCard(id, { access, signal }) {
  const problem = problemLine();
  const [said, remarks] = [element("div"), element("div.problem", { role: "status" })];
  const button = (text, onclick) => element("button", { type: "button", onclick }, text);
  const toggle = (text, value) => {
    const change = () => ({ verdict: alarm.verdict === value ? null : value });
    const node = button(text, () => send(change()).catch(problem.show));
    return { node, show: () => (node.ariaPressed = alarm.verdict === value) };
  };
  const seen = button("Acknowledge", () => (alarm.acknowledged ? takeBack() : send({ acknowledged: true }).catch(problem.show)));
  const toggles = [
    { node: seen, show: () => fill(seen, alarm.acknowledged ? "Unacknowledge…" : "Acknowledge") },
    toggle("Real", "real"),
    toggle("Normal", "normal"),
  ];
  const buttons = [
    ...toggles.map(({ node }) => node),
    button("Note…", writeNote),
    access.role === "admin" && button("Remember…", remember),
  ];
  const controls = operates(access) && element("div.buttons", buttons);
  const node = card("Review", controls, said, problem.node, remarks);
  let [alarm, patterns] = [null, {}];

  async function send(body) {
    const reply = await request(`alarms/${id}`, { method: "PATCH", body });
    problem.show(null);
    fill(remarks, [...reply.notes, ...reply.events.map((event) => event.message)].filter(Boolean).map(sentence));
    feed.dispatchEvent(new Event("changed"));
  }

  function takeBack() {
    const content = element("p", "It was acknowledged", byWhom(alarm.acknowledged_by), ". This puts it back in the queue.");
    const submit = () => send({ acknowledged: false });
    openDialog({ title: "Take the acknowledgement back?", content, action: "Unacknowledge", tone: "danger", signal, submit });
  }

  function writeNote() {
    const input = element("textarea", { rows: 4, required: true });
    const submit = () => send({ note: input.value.trim() || alarm.note });
    const dialog = openDialog({ title: "Add a note", content: field("Text", input), action: "Save", signal, submit });
    // A stray Escape must not cost a draft.
    dialog.addEventListener("cancel", (event) => input.value && event.preventDefault());
  }

  function remember() {
    const input = element("input", { required: true, maxlength: 256, value: alarm.pattern });
    openDialog({
      title: "Remember this pattern",
      content: field("Name", input, "Weaker repeats are then found, and carry this name."),
      action: "Remember",
      signal,
      doubts() {
        const name = input.value.trim();
        return Object.hasOwn(patterns, name) ? [`this would replace the pattern that is remembered as “${name}”`] : [];
      },
      submit: () => send({ remember: input.value.trim() }),
    });
  }

  function show(latest, detail) {
    [alarm, patterns] = [latest, detail.settings?.patterns ?? {}];
    for (const each of toggles) each.show();
    const known = [alarm.pattern, alarm.remembered_as].find((name) => name && Object.hasOwn(patterns, name));
    const meaning = explanation(alarm, detail.accepted?.includes(String(id)), known, operates(access));
    const by = alarm.acknowledged_at && ["Acknowledged", byWhom(alarm.acknowledged_by), " at ", at(alarm.acknowledged_at), "."];
    fill(said, by && element("p", by), element("p.muted", meaning), alarm.notes.map(noteOf));
  }

  return { node, show };
}

function at(time) {
  return moment(time, dateAndTime(time));
}

function noteOf({ author, time, text }) {
  return element("div", time && element("small.muted", at(time), byWhom(author)), element("p.note", userText(text)));
}

function sentence(text) {
  return element("span", `${capitalised(text)}.`);
}

function explanation({ verdict }, isLearned, known, mayJudge) {
  const undo = mayJudge ? " Press Normal again to undo that." : "";
  const judged = verdict ? `Judged ${verdict}. ` : "";
  if (known) return `${judged}Repeats raise alarms for as long as the stream remembers the pattern “${known}”.`;
  if (isLearned) return `This pattern, up to about this strength, no longer raises an alarm.${undo}`;
  if (verdict === "normal") return "Judged normal, but the present baseline has not learned it.";
  if (verdict === "real") return "Judged real.";
  return mayJudge
    ? "Judging it normal teaches the stream to pass over this pattern, up to about this strength."
    : "Nobody has judged it yet.";
}
