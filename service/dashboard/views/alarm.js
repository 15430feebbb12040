// One alarm: when it began, how it looked, and which channels carry it.

import { request, streamPath } from "../api.js";
import { TraceChart } from "../charts/trace-chart.js";
import { WindowControls } from "../charts/window-controls.js";
import { element, fill } from "../dom.js";
import { episodesOf } from "../event-history.js";
import { icon } from "../icons.js";
import { streamLink } from "../links.js";
import { badge, breadcrumbs, card, facts, missingPage, moment } from "../parts.js";
import { problemLine, userText } from "../parts.js";
import { count, fullTime, length, number, percent, timeOfDay } from "../wording.js";
import { episodeLength } from "./event-list.js";

const SHARES_SHOWN = 24;
// By default the server keeps a thousand samples on either side for as long as the alarm.
const MARGIN = { least: 400, most: 1000 };
const NOT_THERE = ["event_not_found", "stream_not_found", "invalid_parameter", "not_found"];

export function showAlarm(page) {
  const { signal } = page;
  const problem = problemLine();
  const top = element("div");
  const gone = missingPage(
    "No such alarm",
    "It may have passed out of retention, or its stream may have been deleted.",
  );
  let alarm = null;
  let sequel = null;
  let parts = null;

  async function refresh() {
    alarm ??= await readAlarm(page.subject, signal);
    if (!alarm) return showGone();
    parts ??= layOut(alarm, top, problem, { signal, refresh: soon });
    const path = streamPath(alarm.stream);
    const detail = await request(path, { signal });
    // The next alarm or clear of the stream tells how this one ended.
    const query = { since: alarm.id, limit: 1 };
    sequel ??= (await request(`${path}/alarms`, { query, signal })).events[0];
    const clear = sequel?.alarm === alarm.id ? sequel : null;
    const isOpen = !sequel && detail.state === "alarm";
    page.setTitle(`Alarm ${alarm.id} on ${alarm.stream}`);
    fill(parts.state, stateOf(clear, isOpen));
    fill(parts.figures, keyFigures(alarm, clear, isOpen, detail.sample_rate));
    fill(parts.record, record(alarm, clear));
    const episodes = episodesOf(clear ? [alarm, clear] : [alarm], isOpen ? detail.next_offset : null);
    await parts.chart.show({
      detail,
      names: currentNames(alarm, detail),
      episodesIn: () => episodes,
      marks: [
        { index: alarm.onset_index, text: "Onset", leads: true },
        { index: alarm.index, text: "Detected", leads: false },
      ],
    });
    problem.show(null);
  }

  function showGone() {
    page.setTitle("No such alarm");
    if (!gone.isConnected) page.root.replaceChildren(gone);
  }

  page.setTitle("Alarm");
  page.root.append(top, problem.node);
  const soon = page.keepFresh(refresh, {
    every: 1000,
    onProblem: (error) => (NOT_THERE.includes(error.code) ? showGone() : problem.show(error)),
    concerns: (event) => event.stream === alarm?.stream,
  });
}

async function readAlarm(id, signal) {
  const event = /^\d+$/.test(id) ? await request(`alarms/${id}`, { signal }) : null;
  return event?.type === "alarm" ? event : null;
}

function layOut(alarm, top, problem, { signal, refresh }) {
  const lead = alarm.index - alarm.onset_index;
  const margin = Math.min(Math.max(2 * lead, MARGIN.least), MARGIN.most);
  const home = { last: lead + 2 * margin, end: alarm.index + margin };
  const controls = new WindowControls(home, null, refresh);
  const title = "Waveforms, strongest first";
  const parts = {
    chart: new TraceChart({ title, stream: alarm.stream, controls, signal, refresh }),
    state: element("span.badges", { role: "status" }),
    figures: element("dl.figures"),
    record: element("dl.rows"),
  };
  const failure = problemLine();
  const onclick = () => download(alarm).then(() => failure.show(null), failure.show);
  const wider = { last: 3 * home.last, end: home.end + home.last };
  const buttons = element(
    "div.buttons",
    element("a.button", { href: streamLink(alarm.stream, wider) }, "Show in stream"),
    element("button", { type: "button", onclick }, icon("download"), "Download CSV"),
  );
  top.append(
    breadcrumbs([streamLink(alarm.stream), alarm.stream]),
    element("div.heading", element("div.title", element("h1", `Alarm ${alarm.id}`), parts.state), buttons),
    failure.node,
    problem.node,
    parts.figures,
    parts.chart.node,
    element("div.columns", card("Channels that carry it", shares(alarm)), card("Record", parts.record)),
  );
  return parts;
}

/** Strongest first. Channels may have been named since the alarm, but they keep their places. */
function currentNames(alarm, { channels }) {
  const held = new Set(channels.map(({ name }) => name));
  const names = alarm.channels.map(({ name }) => name);
  if (names.every((name) => held.has(name))) return names;
  const weight = (place) => Math.abs(alarm.direction[place]);
  const places = [...channels.keys()].sort((one, other) => weight(other) - weight(one));
  return places.map((place) => channels[place].name);
}

function stateOf(clear, isOpen) {
  if (isOpen) return badge("alarm", "alarm", "Ongoing");
  return clear && badge("plain", "clear", "Cleared");
}

function keyFigures(alarm, clear, isOpen, rate) {
  return facts([
    ["Onset", moment(alarm.onset_time, timeOfDay(alarm.onset_time, 2))],
    ["Detected", moment(alarm.time, timeOfDay(alarm.time, 2))],
    ["Delay", length(alarm.index - alarm.onset_index, rate)],
    ["SNR", number(alarm.snr)],
    ["Lasted", clear ? episodeLength(clear) : isOpen ? "Ongoing" : "Not held"],
  ]);
}

function record(alarm, clear) {
  const at = (time, index) => [fullTime(time), element("small", `sample ${count(index)}`)];
  return facts([
    ["Stream", element("a", { href: streamLink(alarm.stream) }, userText(alarm.stream))],
    ["Estimated onset", at(alarm.onset_time, alarm.onset_index)],
    ["Detected", at(alarm.time, alarm.index)],
    clear && ["Cleared", at(clear.time, clear.index)],
    ["Statistic at detection", number(alarm.statistic)],
    ["Threshold", number(alarm.threshold)],
    clear && ["Peak statistic", number(clear.peak)],
  ]);
}

function shares({ channels }) {
  const rest = channels.slice(SHARES_SHOWN);
  const restShare = rest.reduce((sum, { share }) => sum + share, 0);
  const rows = channels.slice(0, SHARES_SHOWN).map(({ name, share }) => {
    const bar = element("span.bar");
    bar.style.width = `${(100 * share) / channels[0].share}%`;
    return element("li", userText(name), element("span", bar), element("span", percent(share)));
  });
  return [
    element("ol.shares", rows),
    rest.length > 0 &&
      element("p.muted", `The other ${count(rest.length, "channel")}: ${percent(restShare)} together.`),
  ];
}

/** A plain link could not carry the token. */
async function download({ id }) {
  const options = { query: { format: "csv" }, file: true, patience: 300_000 };
  const href = URL.createObjectURL(await request(`alarms/${id}/samples`, options));
  element("a", { href, download: `alarm-${id}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
