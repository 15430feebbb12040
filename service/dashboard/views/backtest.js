// What the settings in a form would have found, beside what the stream did find.

import { LONG_WAIT, request, streamPath } from "../api.js";
import { element, fill } from "../dom.js";
import { choices, problemLine } from "../parts.js";
import { capitalised, count, dateAndTime, length, number } from "../wording.js";

const SPANS = { all: "All stored samples", week: "Last week", day: "Last day", hour: "Last hour" };
const HOURS = { week: 168, day: 24, hour: 1 };
const SHOWN = 8;
const MOST_PAGES = 10;

/** `asked()` gives the form's part of the request. The result goes as soon as the form is edited. */
export function backtestPreview(detail, asked, form, pageSignal, title) {
  const problem = problemLine();
  const result = element("div", { role: "status" });
  const span = choices({ "aria-label": "Span of the preview" }, SPANS);
  const button = element("button", { type: "button", onclick: run }, "Preview");
  let running = new AbortController();

  function reset() {
    running.abort();
    running = new AbortController();
    problem.show(null);
    result.replaceChildren();
  }

  async function run() {
    reset();
    const signal = AbortSignal.any([running.signal, pageSignal]);
    // The data's own clock may lie in the past, so a span counts back from its newest sample.
    const from = span.value in HOURS ? Date.parse(detail.last_time) - 3_600_000 * HOURS[span.value] : null;
    try {
      const body = { ...asked(), from: from && new Date(from).toISOString() };
      fill(result, element("p.muted", "Running…"));
      const options = { method: "POST", body, signal, patience: LONG_WAIT };
      const found = await request(`${streamPath(detail.id)}/backtest`, options);
      result.replaceChildren(...comparison(found, await raisedIn(found, detail.id, signal), detail, title));
    } catch (error) {
      if (signal.aborted) return;
      result.replaceChildren();
      problem.show(error);
    }
    node.scrollIntoView({ block: "nearest" });
  }

  for (const node of [form, span]) node.addEventListener("input", reset);
  const node = element("section.preview", element("div.buttons", span, button), problem.node, result);
  return { node: detail.next_offset > 0 && node, stop: () => running.abort() };
}

/** The stream's own alarms in the span, oldest first. */
async function raisedIn({ from, to }, stream, signal) {
  const alarms = [];
  let page = { next: null };
  for (let pages = 0; pages < MOST_PAGES; pages += 1) {
    const query = { types: "alarm", order: "newest", limit: 1000, before: page.next };
    page = await request(`${streamPath(stream)}/alarms`, { query, signal });
    alarms.push(...page.events.filter(({ index }) => index >= from && index < to));
    if (page.next === null || page.events.at(-1).index < from) break;
  }
  return alarms.reverse();
}

function comparison(found, raised, { sample_rate: rate }, title) {
  const previewed = found.events.filter(({ type }) => type === "alarm");
  const samples = found.to - found.from;
  const unwatched = samples - found.monitored;
  const scope =
    `Over ${length(samples, rate)}` +
    (unwatched && found.monitored ? `, of which ${length(unwatched, rate)} is not watched.` : ".");
  const sides = [side("Raised", raised, found), side(title, previewed, found)];
  return [
    element("p.muted", scope, found.notes.map((note) => ` ${capitalised(note)}.`)),
    element("div.sides", sides),
  ];
}

function side(title, alarms, { from, to }) {
  const places = new Set(alarms.map(({ index }) => Math.round((200 * (index - from)) / (to - from))));
  const ticks = [...places].map((place) => {
    const tick = element("i");
    tick.style.left = `${place / 2}%`;
    return tick;
  });
  const lines = alarms.slice(-SHOWN).map(({ time, snr, verdict }) => {
    const words = `SNR ${number(snr)}${verdict ? `, ${verdict}` : ""}`;
    return element("li", dateAndTime(time), " ", element("span.muted", words));
  });
  return element(
    "div",
    { role: "group", "aria-label": title },
    element("b", `${title}: ${count(alarms.length, "alarm")}`),
    element("div.ticks", ticks),
    alarms.length > SHOWN && element("p.muted", `The latest ${SHOWN}:`),
    element("ol", lines),
  );
}
