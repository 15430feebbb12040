// The episodes in a file that is dropped on any page. The server stores nothing of it.

import { LONG_WAIT, request } from "../api.js";
import { buildFigure } from "../charts/figure.js";
import { loadPlotly, PLOT_OPTIONS } from "../charts/plotly.js";
import { legend } from "../charts/trace-chart.js";
import { element } from "../dom.js";
import { breadcrumbs, card, field, missingPage, problemLine, userText } from "../parts.js";
import { changes } from "../preferences.js";
import { capitalised, count, dateAndTime, length, number } from "../wording.js";
import { episodeLength, inWords } from "./event-list.js";
import { settingsForm } from "./settings-form.js";

const MOST_LISTED = 200;
const drops = new EventTarget();
let chosen = null;

export function takeDroppedFiles(signal) {
  const holdsFiles = (event) => event.dataTransfer?.types.includes("Files");

  function drop(event) {
    if (!holdsFiles(event)) return;
    event.preventDefault();
    [chosen] = event.dataTransfer.files;
    location.hash = "#/file";
    drops.dispatchEvent(new Event("file"));
  }

  window.addEventListener("dragover", (event) => holdsFiles(event) && event.preventDefault(), { signal });
  window.addEventListener("drop", drop, { signal });
}

export function showFile(page) {
  page.setTitle("Try a file");
  if (page.access.role !== "admin") {
    page.root.append(missingPage("Try a file", "This needs an admin's token."));
    return;
  }
  const problem = problemLine();
  const picker = element("input", { type: "file", onchange: pick });
  const exclude = element("input", { placeholder: "None", autocomplete: "off" });
  const form = settingsForm({});
  const result = element("div");
  const plot = element("div.plot", { role: "img", "aria-label": "The channels and the statistic" });
  const frame = element("div.plot-frame", plot);
  const key = element("div.legend");
  let running = new AbortController();
  let found = null;

  function pick() {
    [chosen] = picker.files;
    run();
  }

  async function run(submission) {
    submission?.preventDefault();
    if (!chosen) return;
    running.abort();
    running = new AbortController();
    const signal = AbortSignal.any([running.signal, page.signal]);
    problem.show(null);
    found = null;
    result.replaceChildren(card(chosen.name, element("p.muted", "Reading…")));
    try {
      const query = { settings: JSON.stringify(form.changes()), exclude: exclude.value.trim() || null };
      const options = { method: "POST", query, body: chosen, signal, patience: LONG_WAIT };
      found = await request("detect", options);
      result.replaceChildren(card(chosen.name, summary(found), frame, key), card("Episodes", listing(found)));
      await draw();
    } catch (error) {
      if (signal.aborted) return;
      result.replaceChildren();
      problem.show(error);
    }
  }

  async function draw() {
    const plotly = await loadPlotly();
    if (!found || !frame.isConnected) return;
    const { data, layout, ...drawn } = buildFigure({
      trace: carriersFirst(found),
      range: [0, Math.max(found.samples - 1, 1)],
      episodes: episodesOf(found),
      marks: [],
      units: unitsIn(found.events),
      width: frame.clientWidth,
      screenHeight: document.documentElement.clientHeight,
    });
    key.replaceChildren(...legend(drawn));
    await plotly.react(plot, data, layout, { ...PLOT_OPTIONS, staticPlot: true });
  }

  const hint = "Or drop it anywhere on the page. Its start must be normal; nothing is stored.";
  const settings = element(
    "details",
    element("summary", "Settings"),
    form.node,
    element("div.fields", field("Columns to leave out", exclude, "Such as label, anomaly")),
    element("button.primary", "Run again"),
  );
  page.root.append(
    breadcrumbs(),
    element("div.heading", element("h1", "Try a file")),
    element("form.card", { onsubmit: run }, field("A recording", picker, hint), settings),
    problem.node,
    result,
  );
  const { signal } = page;
  drops.addEventListener("file", () => run(), { signal });
  changes.addEventListener("change", draw, { signal });
  window.addEventListener("resize", draw, { signal });
  signal.addEventListener("abort", () => window.Plotly?.purge(plot));
  run();
}

function carriersFirst({ trace, events }) {
  const shares = events.flatMap(({ channels }) => channels ?? []);
  const most = ({ name }) =>
    shares.reduce((best, one) => (one.name === name ? Math.max(best, Math.round(10 * one.share)) : best), 0);
  const ranks = new Map(trace.channels.map((channel) => [channel, most(channel)]));
  return { ...trace, channels: trace.channels.toSorted((one, other) => ranks.get(other) - ranks.get(one)) };
}

function unitsIn(events) {
  return new Map(events.flatMap(({ channels }) => channels ?? []).map(({ name, unit }) => [name, unit]));
}

function episodesOf({ events, samples }) {
  const clears = new Map(events.map((event) => [event.alarm_index, event]));
  const alarms = events.filter(({ type }) => type === "alarm");
  const holds = clears.size > 1 || alarms.length === 1;
  return alarms.map((alarm, place) => {
    const clear = clears.get(alarm.index);
    const isOpen = !clear && holds && place === alarms.length - 1;
    const stop = clear?.index ?? (isOpen ? samples : alarm.index);
    const { onset_index: onset, index: start, threshold } = alarm;
    return { id: place + 1, onset, start, stop, threshold, alarm, clear };
  });
}

function summary({ samples, channels, sample_rate: rate, monitored, events, notes }) {
  const alarms = events.filter(({ type }) => type === "alarm").length;
  const extent = `${count(samples, "sample")} of ${count(channels.length, "channel")}`;
  const clock = rate ? ` (${length(samples, rate)} at ${number(rate)} Hz)` : "";
  const outcome = monitored ? count(alarms, "episode") : "Nothing was monitored";
  const warnings = events.filter(({ type }) => type === "warning").map(({ message }) => message);
  const remarks = [...new Set([...notes, ...warnings])].slice(0, 8);
  return [
    element("p.promise", `${outcome} in ${extent}${clock}.`),
    remarks.map((remark) => element("p.muted", userText(`${capitalised(remark)}.`))),
  ];
}

function listing(found) {
  const episodes = episodesOf(found);
  const rows = episodes.slice(0, MOST_LISTED).map(({ id, alarm, clear }) => {
    const when = alarm.time ? dateAndTime(alarm.time, 2) : `sample ${count(alarm.index)}`;
    const words = inWords({ ...alarm, ...(clear?.channels.length && clear), explanation: alarm.explanation });
    const lasted = clear && `; lasted ${episodeLength(clear)}`;
    return element("li", element("b", id), element("time", when), element("span.summary", words, lasted));
  });
  const more = episodes.length - rows.length;
  const rest = !episodes.length ? "None." : more > 0 && `And ${count(more)} more.`;
  return [element("ol.events", rows), rest && element("p.muted", rest)];
}
