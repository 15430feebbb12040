// The alarms that nobody has acknowledged, worst first.

import { operates, request } from "../api.js";
import { arrange, element, fill } from "../dom.js";
import { feed } from "../feed.js";
import { filterCard, streamInput, withStreamResolved } from "../filters.js";
import { alarmLink } from "../links.js";
import { badge, problemLine } from "../parts.js";
import { showsUtc } from "../preferences.js";
import { count } from "../wording.js";
import { eventCells } from "./event-list.js";

const WORST = { acknowledged: false, order: "worst" };
const ROWS = { overview: 5, queue: 100 };
// News of an event or a change refreshes it at once.
const EVERY = 15_000;
// Of the list that was last on show, which Next goes through.
let narrowing = {};

export function showQueue(page) {
  const refusal = problemLine();
  const filters = filterCard(page, { stream: ["Stream", streamInput(page.signal)] }, refusal, () => queue.soon());
  const queue = queueList(page, ROWS.queue, () => withStreamResolved(filters.values(), page.signal));
  page.setTitle("Queue");
  page.root.append(element("div.heading", element("h1", "Queue")), filters.node, refusal.node, queue.node);
}

/** The worst few, for the first page. It takes no room while nothing waits. */
export function queueCard(page) {
  return queueList(page, ROWS.overview, null).node;
}

function queueList(page, limit, filters) {
  const { signal } = page;
  const mayAct = operates(page.access);
  const [problem, refusal] = [problemLine(), problemLine()];
  const [title, rest, list] = [element("h2"), element("p.muted"), element("ol.events.queue")];
  const all = element("input", { type: "checkbox", onchange: chooseAll });
  const together = element("button", { type: "button", onclick: () => acknowledge([...chosen]) });
  const tools = element("div.buttons", element("label.choice", all, "Select all shown"), together);
  const parts = [element("div.heading", title, mayAct && tools), refusal.node, problem.node, list, rest];
  const node = element("section.card", { "aria-label": "Unacknowledged alarms", hidden: true }, parts);
  let [chosen, shown, rows] = [new Set(), [], new Map()];

  function chooseAll() {
    chosen = new Set(all.checked ? shown : []);
    showChoice();
  }

  function showChoice() {
    for (const box of list.querySelectorAll("input")) box.checked = chosen.has(Number(box.value));
    all.checked = chosen.size > 0 && chosen.size === shown.length;
    together.disabled = !chosen.size;
    fill(together, `Acknowledge ${chosen.size ? count(chosen.size) : "selected"}`);
  }

  async function acknowledge(ids) {
    const options = { method: "PATCH", body: { acknowledged: true } };
    const outcomes = await Promise.allSettled(ids.map((id) => request(`alarms/${id}`, options)));
    const failures = outcomes.filter(({ reason }) => reason).map(({ reason }) => reason);
    if (failures.length) failures[0].message += `; ${count(failures.length, "alarm")} not acknowledged`;
    refusal.show(failures[0]);
    feed.dispatchEvent(new Event("changed"));
  }

  function row(alarm, isOpen) {
    const { id } = alarm;
    function onchange({ target }) {
      if (target.checked) chosen.add(id);
      else chosen.delete(id);
      showChoice();
    }
    return element(
      "li",
      mayAct && element("input", { type: "checkbox", value: id, "aria-label": `Select alarm ${id}`, onchange }),
      isOpen ? badge("alarm", "alarm", "Ongoing") : badge("plain", "clear", "Cleared"),
      eventCells(alarm, true),
      mayAct && element("button", { type: "button", onclick: () => acknowledge([id]) }, "Acknowledge"),
    );
  }

  async function refresh() {
    narrowing = (await filters?.()) ?? {};
    const found = await request("alarms", { query: { ...narrowing, ...WORST, limit }, signal });
    const entries = found.events.map((alarm) => {
      const isOpen = found.open.includes(alarm.id);
      const key = [alarm.id, isOpen, showsUtc(), alarm.verdict, alarm.note].join(" ");
      return [key, rows.get(key) ?? row(alarm, isOpen)];
    });
    [rows, shown] = [new Map(entries), found.events.map(({ id }) => id)];
    chosen = new Set(shown.filter((id) => chosen.has(id)));
    arrange(list, [...rows.values()]);
    showChoice();
    const where = narrowing.stream || narrowing.search ? " on such a stream" : "";
    fill(title, `${found.count ? count(found.count, "unacknowledged alarm") : "No alarm waits"}${where}`);
    const more = found.count - shown.length;
    const others = `${count(more)} more`;
    fill(rest, more > 0 && (filters ? `${others} follow as these go.` : element("a", { href: "#/queue" }, others)));
    tools.hidden = !found.count;
    node.hidden = !found.count && !filters;
    problem.show(null);
  }

  const concerns = ({ type }) => type === "alarm" || type === "clear";
  return { node, soon: page.keepFresh(refresh, { every: EVERY, onProblem: problem.show, concerns }) };
}

/** A link to the alarm after this one in the queue, or to the worst once this one has left it. */
export function nextAlarmLink(page, id) {
  const link = element("a.button", { hidden: true });

  async function refresh() {
    const found = await request("alarms", { query: { ...narrowing, ...WORST, limit: ROWS.queue }, signal: page.signal });
    const ids = found.events.map((alarm) => alarm.id);
    const next = ids[(ids.indexOf(id) + 1) % ids.length] ?? id;
    link.hidden = next === id;
    link.href = alarmLink(next);
    fill(link, `Next (${count(found.count - ids.includes(id))} waiting)`);
  }

  page.keepFresh(refresh, { every: EVERY, concerns: ({ type }) => type === "alarm" });
  return link;
}
